"""Sensors: linear functionals of the state, held as one distributed sparse operator."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.arrays import Array, Indices
from ..core.sensor_layout import SensorLayout, Unit
from ..distributed.parallel import collectively, require_same, total
from .forms import communicator_of, require_same_text, warn_of_empty_integrals
from .gaussians import gaussian_entries
from .operators import assemble_row
from .parameter import require_real_scalars
from .sensor_input import Quantity, checked_names, require_reading
from .sites import Site, finite_rows
from .submeshes import compiled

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
        site = Site(V, points, names, component, expression)
        rows = site.rows(site.point_entries())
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
        site = Site(V, centres, names, component, expression)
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
            labels = checked_names(names, len(forms))
            titled = [
                (f"Sensor {name}" if name else f"Form {index} of the FormSensors", form)
                for index, (name, form) in enumerate(zip(labels, forms, strict=True), 1)
            ]
            for what, form in titled:
                require_reading(form, what)
                V = forms[0].arguments()[0].ufl_function_space()
                if form.arguments()[0].ufl_function_space() != V:
                    raise ValueError(f"{what} is on another function space than the first.")
        require_same_text(comm, "sensors' names", labels)
        warn_of_empty_integrals(comm, titled)
        rows = [sparse.csr_array(assemble_row(compiled(form))[None]) for form in forms]
        matrix = finite_rows(V, sparse.vstack(rows, format="csr"), labels)
        positions = np.full((len(forms), V.mesh.geometry.dim), np.nan)
        super().__init__(V, matrix, labels, positions, unit=unit)
