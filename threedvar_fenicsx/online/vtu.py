"""Writing fields for ParaView, with no finite-element library.

meshio cannot stand in: it always declares version 0.1 of the format, under which ParaView reads
hexahedra of higher degree in another node order, and it has no cell for loose quadrature points.
"""

import base64
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..core.arrays import Array, Indices
from ..core.files import FilePath, atomic_write
from .contents import Contents
from .fields import Drawing, Field, PointData

# Its node order changed with version 2.2 of the format, which not every reader knows.
_LAGRANGE_HEXAHEDRON = 72
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_field(path: FilePath, field: Field, values: PointData) -> None:
    """A file with values as ``field.at_points`` gives them. Collective for a field on a mesh."""
    whole = field.gathered_values(values)

    def write() -> None:
        assert whole is not None
        _write_grid(path, *whole)

    field.once(write)


def with_spread(name: str, field: Field, rows: Array) -> PointData:
    """The function in row 0, and its standard deviation if a root of its covariance follows."""
    values = {name: field.at_points(rows[:1])[0]}
    if len(rows) > 1:
        values[f"{name}_std"] = np.sqrt(sum(field.at_points(row[None])[0] ** 2 for row in rows[1:]))
    return values


def write_correction(beside: FilePath, contents: Contents, u: Array) -> None:
    """The correction, to ``<name>_correction.vtu``, if it can be drawn.

    ``u`` is its coordinates, or rows of them as for :func:`with_spread`.
    """
    beside, field = Path(beside), contents.corrections
    if beside.exists() and not beside.is_file():  # nothing can stand beside a pipe
        return
    path, rows = beside.with_name(f"{beside.stem}_correction.vtu"), np.atleast_2d(u) @ field.basis
    if field.drawing or not field.is_plain:
        write_field(path, field, with_spread("correction", field, rows))
    elif contents.modes:
        modes = contents.modes.gathered()

        def write() -> None:
            if modes and modes.drawing:
                values = with_spread("correction", modes, rows @ modes.basis)
                _write_grid(path, modes.drawing, values)

        contents.state_field().once(write)


def _write_grid(path: FilePath, drawing: Drawing, functions: PointData) -> None:
    """An unstructured grid. A function of a mixed space is there part by part, and whole."""
    add = ElementTree.SubElement
    count, nodes = drawing.cells.shape
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="2.2" if drawing.cell_type == _LAGRANGE_HEXAHEDRON else "1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    sizes = {"NumberOfPoints": str(len(drawing.points)), "NumberOfCells": str(count)}
    piece = add(add(root, "UnstructuredGrid"), "Piece", sizes)
    _add_array(add(piece, "Points"), "points", "Float64", drawing.points)
    cells, data = add(piece, "Cells"), add(piece, "PointData")
    _add_array(cells, "connectivity", "Int64", drawing.cells.ravel())
    _add_array(cells, "offsets", "Int64", nodes * np.arange(1, count + 1))
    _add_array(cells, "types", "UInt8", np.full(count, drawing.cell_type))
    parts = {
        f"{name}_{part}": columns
        for name, values in functions.items()
        for part, columns in drawing.split(values).items()
    }
    for name, values in {**parts, **functions}.items():
        if values.shape[1] == 2:  # ParaView's vectors have three components
            values = np.pad(values, [(0, 0), (0, 1)])
        _add_array(data, name, "Float64", values[:, 0] if values.shape[1] == 1 else values)
    with atomic_write(path) as stream:
        ElementTree.ElementTree(root).write(stream, xml_declaration=True, encoding="utf-8")


def _add_array(parent: ElementTree.Element, name: str, kind: str, values: Array | Indices) -> None:
    element = ElementTree.SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        element.set("NumberOfComponents", str(values.shape[1]))
    payload = values.astype(_TYPES[kind]).tobytes()
    element.text = base64.b64encode(len(payload).to_bytes(8, "little") + payload).decode()
