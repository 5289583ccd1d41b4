"""Sensors: linear functionals of the state, held as one distributed sparse operator."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.arrays import Array, Indices
from ..core.sensor_layout import SensorLayout
from ..distributed.cells import Cells, scalar_basis, tabulate
from ..distributed.parallel import prepare_process, require_same, total
from .forms import require_form
from .gaussians import gaussian_entries
from .operators import assemble_row
from .parameter import refuse_parameters, require_real_scalars


class Sensors(SensorLayout):
    """A set of sensors. ``a + b`` joins two sets; ``a[:3]`` and ``a[["top", "left"]]`` pick some.

    Sensors without names are called s1, s2, …, and are numbered afresh when sets are joined.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        rows: sparse.csr_array,
        names: Sequence[str | None],
        positions: Array,
    ) -> None:
        super().__init__([name or f"s{i}" for i, name in enumerate(names, 1)], positions)
        self.function_space, self.rows, self.given_names = V, rows, list(names)
        name, uses = Counter(name.casefold() for name in self.names).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"Two sensors are named {name!r} (letter case aside). Rename one.")

    def read(self, function: fem.Function) -> Array:
        """What the sensors read on a Function of the state's space; the same on every rank."""
        if not isinstance(function, fem.Function):
            raise ValueError("Sensors read a Function, such as a solution's state.")
        if function.function_space != self.function_space:
            raise ValueError("Sensors read a Function of their own space. Interpolate it there.")
        return self.read_vectors(function.x.array[: self.rows.shape[1]])

    def read_vectors(self, vectors: Array) -> Array:
        """The same for the owned entries of a vector, or of each row."""
        return total(self.function_space.mesh.comm, (self.rows @ vectors.T).T)

    def __add__(self, other: "Sensors") -> "Sensors":
        if not isinstance(other, Sensors):
            return NotImplemented
        if other.function_space != self.function_space:
            raise ValueError("Only sensors on the same function space can be joined.")
        return Sensors(
            self.function_space,
            sparse.vstack([self.rows, other.rows], format="csr"),
            self.given_names + other.given_names,
            np.vstack([self.positions, other.positions]),
        )

    def __getitem__(self, which: Any) -> "Sensors":
        if not isinstance(which, slice):
            which = np.atleast_1d(which)
            if which.dtype.kind == "U":
                if unknown := [name for name in which.tolist() if name not in self.names]:
                    raise ValueError(f"There is no sensor {unknown[0]!r} in {self}.")
                which = [self.names.index(name) for name in which]
        if not len(chosen := np.arange(len(self))[which]):
            raise ValueError("A set of sensors cannot be empty.")
        names = [self.names[index] for index in chosen]
        return Sensors(self.function_space, self.rows[chosen], names, self.positions[chosen])


class PointSensors(Sensors):
    """The values of the state at points.

    Args:
        V: The state's function space.
        points: One row of coordinates per sensor.
        names: One name per sensor.
        component: For a vector-valued state, which component is read.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        points: ArrayLike,
        names: Sequence[str] | None = None,
        component: int | None = None,
    ) -> None:
        element, dofs = scalar_basis(V, component)
        positions = _checked_points(V, points)
        labels = _checked_names(names, len(positions))
        which, cells, reference = _locate(Cells(V.mesh), positions, labels)
        values = tabulate(element, 0, reference)[0]
        entries = np.repeat(which, dofs.shape[1]), dofs[cells].ravel(), values.ravel()
        super().__init__(V, _distributed(V, len(positions), [entries]), labels, positions)


class GaussianSensors(Sensors):
    """Local averages: the integrals of the state against normal densities, cut at the boundary.

    Args:
        V: The state's function space.
        centres: One row of coordinates per sensor.
        sigma: The standard deviation, in the mesh's unit of length. It may be far below the cell
            size.
        names: One name per sensor.
        component: For a vector-valued state, which component is read.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        centres: ArrayLike,
        sigma: float,
        names: Sequence[str] | None = None,
        component: int | None = None,
    ) -> None:
        element, dofs = scalar_basis(V, component)
        positions = _checked_points(V, centres)
        labels, cells = _checked_names(names, len(positions)), Cells(V.mesh)
        if not isinstance(sigma, int | float | np.number) or not 0 < sigma < np.inf:
            raise ValueError(f"sigma must be one positive number, not {sigma!r}.")
        if sigma < 1e-10 * max(V.mesh.comm.allgather(np.abs(cells.nodes).max(initial=0))):
            raise ValueError(f"sigma = {sigma:g} is too small to resolve. Use PointSensors.")
        _locate(cells, positions, labels)
        entries = gaussian_entries(cells, element, dofs, positions, float(sigma))
        super().__init__(V, _distributed(V, len(positions), entries), labels, positions)


class FormSensors(Sensors):
    """Any linear functionals, such as a mean over a patch or a strain gauge.

    Args:
        forms: Linear UFL forms in the test function of the state's space.
        names: One name per sensor.
    """

    def __init__(self, forms: Sequence[ufl.Form], names: Sequence[str] | None = None) -> None:
        require_real_scalars()
        if not (forms := list(forms) if isinstance(forms, Iterable) else [forms]):
            raise ValueError("FormSensors needs at least one form.")
        labels, rows = _checked_names(names, len(forms)), []
        for index, (form, name) in enumerate(zip(forms, labels, strict=True), 1):
            what = f"Sensor {name}" if name else f"Form {index} of the FormSensors"
            require_form(form, 1, what)
            refuse_parameters(form, what)
            V = forms[0].arguments()[0].ufl_function_space()
            if form.arguments()[0].ufl_function_space() != V:
                raise ValueError(f"{what} is on another function space than the first.")
            row = assemble_row(fem.form(form))
            if not np.isfinite(total(V.mesh.comm, row.sum())):
                raise ValueError(f"{what} is NaN or infinite. Check its form's data.")
            rows.append(sparse.csr_array(row[None]))
        positions = np.full((len(forms), V.mesh.geometry.dim), np.nan)
        super().__init__(V, sparse.vstack(rows, format="csr"), labels, positions)


def _checked_names(names: Sequence[str] | None, count: int) -> Sequence[str | None]:
    if names is None:
        return [None] * count
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"names must be {count} non-empty strings, one per sensor.")
    return [str(name) for name in names]


def _checked_points(V: fem.FunctionSpace, points: ArrayLike) -> Array:
    require_real_scalars()
    prepare_process()
    dim = V.mesh.geometry.dim
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim == 1:
        array = array[:, None] if dim == 1 else array[None]
    require_same(V.mesh.comm, "sensor positions", array)
    if array.ndim != 2 or not len(array) or array.shape[1] < dim or array[:, dim:].any():
        raise ValueError(f"Give at least one sensor position, each as a row of {dim} coordinates.")
    if not np.isfinite(array).all():
        raise ValueError("A sensor position is NaN or infinite.")
    return array[:, :dim]


def _locate(
    cells: Cells, points: Array, names: Sequence[str | None]
) -> tuple[Indices, Indices, Array]:
    which, found, reference, lost = cells.locate(points)
    if lost.any():
        first, others = int(lost.argmax()), int(lost.sum()) - 1
        raise ValueError(
            f"Sensor {names[first] or f's{first + 1}'} at {points[first].tolist()} is outside the "
            f"mesh{f', like {others} more' * bool(others)}. Check the position and its unit."
        )
    return which, found, reference


def _distributed(
    V: fem.FunctionSpace, count: int, blocks: Iterable[tuple[Indices, Indices, Array]]
) -> sparse.csr_array:
    """Add up (sensor, entry, value), each entry on the rank that owns it."""
    layout, width, comm = V.dofmap.index_map, V.dofmap.index_map_bs, V.mesh.comm
    size = layout.size_local * width
    nothing = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    sensors, entries, values = map(np.concatenate, zip(nothing, *blocks, strict=True))
    ghost = np.flatnonzero(entries >= size)
    block, offset = np.divmod(entries[ghost] - size, width)
    parts = sensors[ghost], layout.ghosts[block] * width + offset, values[ghost]
    owners = layout.owners[block]
    received = comm.alltoall([[x[owners == rank] for x in parts] for rank in range(comm.size)])
    rows, columns, extra = map(np.concatenate, zip(*received, strict=True))
    columns = (columns - layout.local_range[0] * width).astype(np.int32)
    own = sparse.csr_array(
        (values, (sensors, entries)), shape=(count, size + layout.num_ghosts * width)
    )
    return own[:, :size] + sparse.csr_array((extra, (rows, columns)), shape=(count, size))
