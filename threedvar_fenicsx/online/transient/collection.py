"""A series for ParaView: a file for each time, and a collection that lists them."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...core.arrays import Array
from ...core.files import FilePath, atomic_write
from ..fields import PointData
from ..vtu import write_correction, write_field
from .reduced_chain import ReducedChain
from .reduced_series import ReducedSeries


def write_series(path: FilePath, series: ReducedSeries, every: int = 1) -> Path:
    """Write ``<name>.pvd``, with its files in the folder ``<name>_times``. Collective on a mesh.

    Of ``every`` rows, one is written.
    """
    path, system = Path(path).with_suffix(".pvd"), series.system
    field, folder = system.model.state_field(), path.with_name(f"{path.stem}_times")
    drawn = system.model._replace(modes=system.contents.modes)
    field.once(lambda: folder.mkdir(exist_ok=True))
    frames = [folder / f"{row:0{len(str(len(series) - 1))}}.vtu" for row in range(len(series))]
    rows = zip(frames, _point_data(series), series.path.u, strict=True)
    for frame, values, u in islice(rows, 0, None, every):
        write_field(frame, field, values)
        write_correction(frame, drawn, u)
    times = series.times if series.times.dtype.kind == "f" else series.course.schedule.elapsed
    field.once(lambda: _write_collection(path, frames[::every], np.asarray(times[::every], float)))
    return path


def _point_data(series: ReducedSeries) -> Iterator[PointData]:
    """The state at each time and, where it is known, its posterior deviation."""
    chain, field = series.smoother.chain, series.system.model.state_field()
    assert isinstance(chain, ReducedChain)
    at_points = field.at_points(np.vstack([field.basis, field.offsets]))
    table, shape = chain.table(at_points.reshape(len(at_points), -1)), at_points.shape[1:]
    factors = series.smoother.factors()
    for row, x in enumerate(series.path.x):
        values = {"state": (np.append(1, x) @ table(row)).reshape(shape)}
        if series.has_noise and series.system.projection.is_complete:
            effects = next(factors).x @ table(row)[1:]
            values["state_posterior_std"] = np.linalg.norm(effects, axis=0).reshape(shape)
        yield values


def _write_collection(path: Path, frames: list[Path], times: Array) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for frame, time in zip(frames, times.tolist(), strict=True):
        files = {"state": frame, "correction": frame.with_name(f"{frame.stem}_correction.vtu")}
        for part, (name, file) in enumerate(files.items()):
            if file.is_file():
                place = file.relative_to(path.parent).as_posix()
                entry = {"timestep": repr(time), "part": str(part), "name": name, "file": place}
                ElementTree.SubElement(collection, "DataSet", entry)
    ElementTree.indent(root)
    with atomic_write(path) as stream:
        ElementTree.ElementTree(root).write(stream, xml_declaration=True, encoding="utf-8")
