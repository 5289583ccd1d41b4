"""Sensors as functionals on Y."""

from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.expressions import ONE
from ..distributed.parallel import total
from ..inference.metric import NormBound, SensorNorms
from ..inference.weighting import MOST_FOR_GRAM
from ..model.sensors import Sensors
from .discretisation import Discretisation
from .spectrum import largest, proved_above

_BLOCK = 16  # vectors of Y held at once
_ROWS = 1024  # sparse rows copied at once
_BLIND = 1e-9  # the least share of a sensor's weights on free entries that is more than round-off
_MOST_BY_HAND = 100  # in a list no longer than this, a sensor that sees nothing is a mistake


class Functionals:
    """The matrix G, on the free entries.

    Attributes:
        blind: Which sensors read the same on every state, as on the Dirichlet boundary.
    """

    def __init__(self, problem: Discretisation, sensors: Sensors) -> None:
        if not isinstance(sensors, Sensors):
            raise ValueError(
                f"Expected sensors, such as PointSensors, not {type(sensors).__name__}."
            )
        if sensors.function_space != problem.Y.function_space:
            raise ValueError("The sensors are on another function space than the model's state.")
        self.sensors, self._problem = sensors, problem
        entries = np.ones((2, problem.Y.size))
        problem.Y.masked(entries[0])
        # A library can be the largest thing in memory, so it is not copied whole.
        parts = (sensors.rows[i : i + _ROWS] for i in range(0, len(sensors), _ROWS))
        on_free, on_all = total(problem.comm, np.vstack([abs(x) @ entries.T for x in parts])).T
        self.blind = on_free <= _BLIND * on_all

    def read(self, vectors: Array) -> Array:
        """G times a vector of Y, or times each row."""
        if vectors.ndim == 1 or len(vectors) <= _BLOCK:
            return self.sensors.read_vectors(vectors)
        # SciPy copies the vectors to transpose them, and a basis can be the largest array there is.
        blocks = (vectors[start : start + _BLOCK] for start in range(0, len(vectors), _BLOCK))
        return np.vstack([self.sensors.read_vectors(block) for block in blocks])

    def spread(self, weights: Array) -> Array:
        """Gᵀ times the weights, or times each row: combinations of the sensors as functionals."""
        return self._problem.Y.masked(np.ascontiguousarray((self.sensors.rows.T @ weights.T).T))

    def rows(self, which: slice | list[int] = slice(None)) -> Array:
        """Some of the sensors as dense functionals."""
        return self._problem.Y.masked(self.sensors.rows[which].toarray())


class Observation(Functionals):
    """The sensors of a problem. They may depend on each other, as twins do.

    A camera's edge may lie on the Dirichlet boundary, and so may a sensor that measures a
    parameter there. Such sensors have no norm, so they are given the median of the others'. That
    only raises the Gram matrix, and γ_W remains a bound.

    Attributes:
        on_lifts: What the sensors read on each term of the Dirichlet lifting.
        norms: Their Gram matrix or, for very many, a bound on it.
    """

    def __init__(self, problem: Discretisation, sensors: Sensors) -> None:
        super().__init__(problem, sensors)
        is_camera = len(sensors.shape) > 1 or len(sensors) > _MOST_BY_HAND
        has_unknown_wall = any(tree != ONE for tree in problem.theta_g.trees)
        if self.blind.all() if is_camera or has_unknown_wall else self.blind.any():
            raise ValueError(
                f"Sensor {sensors.names[self.blind.argmax()]} reads the same on every state: it "
                "is on the Dirichlet boundary, or its form is zero. Move or remove it."
            )
        self.on_lifts = self.read(problem.lifts)
        self.norms: SensorNorms = self.gram if len(sensors) <= MOST_FOR_GRAM else self._norm_bound()

    def offsets(self, mu: Array) -> Array:
        """What the sensors read on the Dirichlet lifting."""
        return self._problem.theta_g(mu) @ self.on_lifts

    @property
    def scales(self) -> Array:
        """A size for each sensor, by which readings in different units can be compared."""
        norms = self.norms
        return norms.scales if isinstance(norms, NormBound) else np.sqrt(norms.diagonal())

    @cached_property
    def gram(self) -> Array:
        """G X⁻¹ Gᵀ."""
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(self.sensors), _BLOCK)]
        gram = np.vstack([self.read(self._problem.riesz.solve(self.rows(part))) for part in blocks])
        np.fill_diagonal(gram, self._filled(gram.diagonal()))
        return (gram + gram.T) / 2

    def _filled(self, sizes: Array) -> Array:
        return np.where(self.blind, np.median(sizes[~self.blind]), sizes)

    def _norm_bound(self) -> NormBound:
        """Scales s with ‖diag(s)⁻¹G‖ ≤ 1, from one eigenvalue.

        Sensors of one kind share a scale, since their noise is likely to be alike too. Kinds are
        told apart by the decades between the sizes of their rows.
        """
        problem, rows = self._problem, self.sensors.rows
        sizes = self._filled(np.sqrt(total(problem.comm, rows.power(2) @ np.ones(rows.shape[1]))))
        order = np.argsort(sizes)
        steps = np.flatnonzero(np.diff(np.log10(sizes[order])) > 1) + 1
        for kind in np.split(order, steps):
            sizes[kind] = sizes[kind].max()

        def squared(y: Array) -> Array:
            return self.spread(self.read(y) / sizes**2)

        square = proved_above(problem.riesz, squared, largest(problem.riesz, squared))
        return NormBound(sizes * square**0.5)
