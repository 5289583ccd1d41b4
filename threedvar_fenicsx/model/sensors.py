"""Sensors: linear functionals of the state, held as one distributed sparse operator."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from ..core.arrays import Array, Indices
from ..core.sensor_layout import SensorLayout, Unit
from ..distributed.cells import Cells, require_supported_mesh
from ..distributed.locating import Places, distance_to, locate
from ..distributed.parallel import collectively, prepare_process, require_same, total
from .forms import communicator_of, require_form, require_same_text, warn_of_empty_integrals
from .gaussians import gaussian_entries
from .operators import assemble_row
from .parameter import refuse_parameters, require_real_scalars
from .pointwise import Pointwise

type Quantity = Expr | Callable[[Expr], Expr]
type Entries = tuple[Indices, Indices, Array]  # sensors, entries of the state, and weights

_POINTS_AT_ONCE = 4096  # so that memory stays bounded
_NARROWEST = 1e-10  # σ against the largest coordinate; below it, round-off blurs the Gaussian


class Sensors(SensorLayout):
    """A set of sensors. ``a + b`` joins two sets; ``a[:3]`` and ``a[["top", "left"]]`` pick some.

    Of a grid, ``a[10:20, ::2]`` picks a smaller grid, and ``a[mask]`` some of its pixels.

    Sensors without names are called s1, s2, …, and are numbered afresh when sets are joined.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        rows: sparse.csr_array,
        names: Sequence[str | None],
        positions: Array,
        shape: tuple[int, ...] | None = None,
        unit: Unit = None,
    ) -> None:
        numbered = [name or f"s{i}" for i, name in enumerate(names, 1)]
        super().__init__(numbered, positions, shape, unit)
        self.function_space, self.rows, self.given_names = V, rows, list(names)
        name, uses = Counter(name.casefold() for name in self.names).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"Two sensors are named {name!r} (letter case aside). Rename one.")

    def read(self, function: fem.Function) -> Array:
        """What the sensors read on a Function of the state's space; the same on every rank."""
        with collectively(self.function_space.mesh.comm):
            if not isinstance(function, fem.Function):
                raise ValueError("Sensors read a Function, such as a solution's state.")
            if function.function_space != self.function_space:
                raise ValueError(
                    "Sensors read a Function of their own space. Interpolate it there."
                )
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
            unit=self.units + other.units,
        )

    def __getitem__(self, which: ArrayLike | slice | tuple[int | slice, ...]) -> "Sensors":
        if not (chosen := self._numbers(which)).size:
            raise ValueError("A set of sensors cannot be empty.")
        flat = chosen.ravel()
        names, rows = [self.names[index] for index in flat], self.rows[flat]
        units = [self.units[index] for index in flat]
        return Sensors(self.function_space, rows, names, self.positions[flat], chosen.shape, units)

    def _numbers(self, which: ArrayLike | slice | tuple[int | slice, ...]) -> Indices:
        numbers = np.arange(len(self))
        if isinstance(which, slice):
            return numbers[which]
        if isinstance(which, tuple) and any(isinstance(part, slice) for part in which):
            return numbers.reshape(self.shape)[which]
        which = np.atleast_1d(np.asarray(which))
        if which.dtype.kind == "b" and which.shape == self.shape:
            return numbers[which.ravel()]
        if which.dtype.kind != "U":
            return numbers[which] if which.size else numbers[:0]
        known = dict(zip(self.names, numbers, strict=True))
        if unknown := [name for name in which.tolist() if name not in known]:
            raise ValueError(f"There is no sensor {unknown[0]!r} in {self}.")
        return np.array([known[name] for name in which.tolist()])


class PointSensors(Sensors):
    """The values of the state at points, or of a linear expression of it.

    Args:
        V: The state's function space.
        points: One row of coordinates per sensor; or a grid, such as a camera's pixels, as an array
            of shape (rows, columns, coordinates).
        names: One name per sensor.
        component: For a vector-valued or mixed state, which component is read.
        expression: What is read in place of a component: a scalar that is linear in the test
            function, such as a strain or a heat flux, or a function that makes it from the state.
        unit: What the model's readings are in, such as ``"°C"``; one for all sensors or one for
            each. A table's readings are converted to it.

    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 2))
    >>> state = fem.Function(V)
    >>> state.interpolate(lambda x: x[0] ** 2)
    >>> sensors = PointSensors(V, [0.3]) + PointSensors(V, [0.3], expression=lambda y: y.dx(0))
    >>> sensors.read(state).round(6)
    array([0.09, 0.6 ])
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        points: ArrayLike,
        names: Sequence[str] | None = None,
        component: int | None = None,
        *,
        expression: Quantity | None = None,
        unit: Unit = None,
    ) -> None:
        site = _Site(V, points, names, component, expression)
        rows = site.rows(_point_entries(site.quantity, site.places))
        super().__init__(V, rows, site.names, site.positions, site.shape, unit)


class GaussianSensors(Sensors):
    """Local averages: the integrals of the state against normal densities, cut at the boundary.

    Args:
        V: The state's function space.
        centres: One row of coordinates per sensor, or a grid as for :class:`PointSensors`.
        sigma: The standard deviation, in the mesh's unit of length. It may be far below the cell
            size.
        names: One name per sensor.
        component: For a vector-valued or mixed state, which component is read.
        expression: What is averaged in place of a component, as for :class:`PointSensors`.
        unit: As for :class:`PointSensors`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        centres: ArrayLike,
        sigma: float,
        names: Sequence[str] | None = None,
        component: int | None = None,
        *,
        expression: Quantity | None = None,
        unit: Unit = None,
    ) -> None:
        site = _Site(V, centres, names, component, expression)
        with collectively(comm := V.mesh.comm):
            if not isinstance(sigma, int | float | np.number) or not 0 < sigma < np.inf:
                raise ValueError(f"sigma must be one positive number, not {sigma!r}.")
            if sigma < _NARROWEST * np.abs(site.cells.nodes).max(initial=0):
                raise ValueError(f"sigma = {sigma:g} is too small to resolve. Use PointSensors.")
        require_same(comm, "values of sigma", sigma)
        rows = site.rows(gaussian_entries(site.cells, site.quantity, site.positions, float(sigma)))
        super().__init__(V, rows, site.names, site.positions, site.shape, unit)


class FormSensors(Sensors):
    """Any linear functionals, such as a mean over a patch or a strain gauge.

    Args:
        forms: Linear UFL forms in the test function of the state's space.
        names: One name per sensor.
        unit: As for :class:`PointSensors`.
    """

    def __init__(
        self, forms: Sequence[ufl.Form], names: Sequence[str] | None = None, *, unit: Unit = None
    ) -> None:
        require_real_scalars()
        forms = list(forms) if isinstance(forms, Iterable) else [forms]
        with collectively(comm := communicator_of(forms)):
            if not forms:
                raise ValueError("FormSensors needs at least one form.")
            labels = _checked_names(names, len(forms))
            titled = [
                (f"Sensor {name}" if name else f"Form {index} of the FormSensors", form)
                for index, (name, form) in enumerate(zip(labels, forms, strict=True), 1)
            ]
            for what, form in titled:
                require_form(form, 1, what)
                refuse_parameters(form, what)
                V = forms[0].arguments()[0].ufl_function_space()
                if form.arguments()[0].ufl_function_space() != V:
                    raise ValueError(f"{what} is on another function space than the first.")
        require_same_text(comm, "sensors' names", labels)
        warn_of_empty_integrals(comm, titled)
        rows = [sparse.csr_array(assemble_row(fem.form(form))[None]) for form in forms]
        matrix = _finite(V, sparse.vstack(rows, format="csr"), labels)
        positions = np.full((len(forms), V.mesh.geometry.dim), np.nan)
        super().__init__(V, matrix, labels, positions, unit=unit)


class _Site:
    """What sensors at points have in common: checked arguments, and the points' cells."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        points: ArrayLike,
        names: Sequence[str] | None,
        component: int | None,
        expression: Quantity | None,
    ) -> None:
        require_real_scalars()
        prepare_process()
        with collectively(comm := communicator_of(V)):
            if not isinstance(V, fem.FunctionSpace) or len(V.component()):
                raise ValueError(
                    "Sensors need the state's function space; choose a part by component=."
                )
            require_supported_mesh(V.mesh)
            scalar = _checked_quantity(V, component, expression)
            grid = _checked_points(points, V.mesh.geometry.dim)
            self.shape, self.positions = grid.shape[:-1], grid.reshape(-1, grid.shape[-1])
            self.names = _checked_names(names, len(self.positions))
        require_same(comm, "sensor positions", grid)
        require_same_text(comm, "sensors' names or components", (self.names, str(component)))
        self._space, self.cells = V, Cells(V.mesh)
        self.quantity = Pointwise(scalar, self.cells)
        self.places, lost = locate(self.cells, self.positions)
        if len(lost):
            point, others = self.positions[lost[0]], len(lost) - 1
            raise ValueError(
                f"Sensor {_name(self.names, lost[0])} at {point.tolist()} is "
                f"{distance_to(self.cells, point):.3g} outside the mesh"
                f"{f', and {others} more are outside' if others else ''}. "
                "Check the position and its unit."
            )

    def rows(self, blocks: Iterable[Entries]) -> sparse.csr_array:
        return _finite(self._space, _distributed(self._space, len(self.names), blocks), self.names)


def _name(names: Sequence[str | None], index: int) -> str:
    return names[index] or f"s{index + 1}"


def _checked_names(names: Sequence[str] | None, count: int) -> Sequence[str | None]:
    if names is None:
        return [None] * count
    names = [names] if isinstance(names, str) else np.array(list(names), object).ravel().tolist()
    if len(names) != count or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"names must be {count} non-empty strings, one per sensor.")
    return [str(name) for name in names]


def _checked_points(points: ArrayLike, dim: int) -> Array:
    """The points, with their coordinates along the last axis."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim == 1:
        array = array[:, None] if dim == 1 else array[None]
    is_shaped = array.ndim > 1 and array.size and dim <= array.shape[-1] <= 3
    if not is_shaped or array[..., dim:].any():
        raise ValueError(
            f"Give at least one sensor position, each as a row of {dim} coordinates; for a grid, "
            "numpy.stack(numpy.meshgrid(...), axis=-1)."
        )
    if not np.isfinite(array).all():
        raise ValueError("A sensor position is NaN or infinite.")
    return array[..., :dim]


def _checked_quantity(
    V: fem.FunctionSpace, component: int | None, expression: Quantity | None
) -> Expr:
    """The scalar that the sensors read."""
    state = ufl.TestFunction(V)
    if expression is None:
        choices = _components(V)
        if component is None and len(choices) == 1:
            component = 0
        if not isinstance(component, int | np.integer) or not 0 <= component < len(choices):
            raise ValueError(
                f"component must be one of {list(range(len(choices)))} for this space, not "
                f"{component!r}. Or give expression=."
            )
        index = tuple(map(int, np.unravel_index(choices[component], state.ufl_shape)))
        return state[index] if index else state
    if component is not None:
        raise ValueError("Give component or expression, not both.")
    is_maker = callable(expression) and not isinstance(expression, Expr | ufl.Form)
    scalar = expression(state) if is_maker else expression
    if not isinstance(scalar, Expr) or scalar.ufl_shape or scalar.ufl_free_indices:
        raise ValueError(
            "expression must be one scalar, with no measure, such as lambda y: ufl.grad(y)[0]."
        )
    if [argument.ufl_function_space() for argument in extract_arguments(scalar)] != [V]:
        raise ValueError("expression must hold the test function of V, which stands for the state.")
    require_form(scalar * ufl.dx(domain=V.mesh), 1, "expression")
    refuse_parameters(scalar, "A sensor's expression")
    return scalar


def _components(V: fem.FunctionSpace) -> list[int]:
    """Where the distinct components stand in a flattened value."""
    element, start, places = V.ufl_element(), 0, []
    if element.is_mixed:
        for part in map(V.sub, range(V.num_sub_spaces)):
            places += [start + place for place in _components(part)]
            start += int(np.prod(part.value_shape))
        return places
    if element.is_symmetric and V.num_sub_spaces:
        return np.flatnonzero(np.tri(*V.value_shape)).tolist()
    return list(range(int(np.prod(V.value_shape))))


def _point_entries(quantity: Pointwise, places: Places) -> Iterator[Entries]:
    for start in range(0, len(places.points), _POINTS_AT_ONCE):
        sensors, cells, reference = places.take(slice(start, start + _POINTS_AT_ONCE))
        weights = quantity(cells, reference)
        yield np.repeat(sensors, weights.shape[1]), quantity.entries[cells].ravel(), weights.ravel()


def _finite(
    V: fem.FunctionSpace, rows: sparse.csr_array, names: Sequence[str | None]
) -> sparse.csr_array:
    if not (is_finite := np.isfinite(total(V.mesh.comm, rows.sum(axis=1)))).all():
        name = _name(names, int(is_finite.argmin()))
        raise ValueError(f"Sensor {name} is NaN or infinite. Check the data in its form.")
    return rows


def _distributed(V: fem.FunctionSpace, count: int, blocks: Iterable[Entries]) -> sparse.csr_array:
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
