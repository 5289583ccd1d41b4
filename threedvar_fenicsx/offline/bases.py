"""The weak greedy for the state space Y_y, the adjoint space Y_p and the correction space U_R."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.arrays import TINY, Array, Indices, combine, first_largest, row_norms
from ..core.greedy import Outcome, greedy
from ..core.lifting import lift_norm
from ..distributed.basis import Basis
from ..distributed.parallel import shared
from ..inference.metric import SensorMetric
from ..online.galerkin import Factor, Thetas
from ..online.lower_bounds import Coercivity
from ..truth.discretisation import Forward
from .projector import Projector

SHARE = 0.1  # of the worst error, from which a parameter's other loads are added with it
FAINT = 1e-6  # a correction with less of the strongest one's effect is resolved only that far
# Beyond either size, N or Q_a N, searching the training set is most of a greedy's work.
_DEAR_SIZE, _DEAR_TERMS = 160, 500
ROUNDOFF = "round-off allows no better (raise tol)"
_LEAST_SIZE = 1e-3  # of its error; the size of a solution that has no approximation yet


class Points(NamedTuple):
    """Parameters, one per row, with their coefficients and coercivity bounds."""

    mu: Array
    theta_a: Array
    theta_b: Array
    theta_f: Array
    alpha: Array

    @classmethod
    def at(cls, mu: Array, projector: Projector, coercivity: Coercivity) -> "Points":
        theta_a = projector.A.coefficients(mu)
        alpha = np.concatenate(
            [coercivity(mu[i : i + 256], theta_a[i : i + 256]) for i in range(0, len(mu), 256)]
        )
        points = cls(mu, theta_a, projector.B.coefficients(mu), projector.theta_f(mu), alpha)
        if not (valid := np.isfinite(np.column_stack(points)).all(axis=1) & (alpha > 0)).all():
            raise ValueError(
                f"At {projector.problem.box.describe(mu[valid.argmin()])} a coefficient is not "
                "finite, or a is not known to be stable. Narrow the parameters' ranges."
            )
        return points

    def take(self, which: Indices | slice) -> "Points":
        return Points(*(field[which] for field in self))


class Stage(ABC):
    """One greedy. Each parameter has several loads, each with a relative error bound."""

    name: str

    def __init__(self, projector: Projector, forward: Forward, max_size: int) -> None:
        self.projector, self.forward, self.max_size = projector, forward, max_size

    @abstractmethod
    def errors(self, points: Points) -> Array:
        """The bounds, by parameter and load."""

    @abstractmethod
    def snapshots(self, point: Points, loads: Indices) -> Array:
        """What should be in the space, for some loads at one parameter."""

    @property
    def basis(self) -> Basis:
        return self.projector.basis

    def add(self, vectors: Array) -> int:
        return self.projector.add_states(vectors)

    def chunks(self, points: Points, indices: Indices) -> Iterator[Points]:
        """As many points at once as fit in the cache, or as make a pass over the terms pay."""
        step = self.projector.operator.stack_size(with_residuals=True)
        return (points.take(indices[i : i + step]) for i in range(0, len(indices), step))

    def worst_errors(self, points: Points, indices: Indices) -> Array:
        """The largest bound at each of some parameters. The ranks share the work."""

        def work(mine: Indices) -> Array:
            return np.concatenate([self.errors(c).max(axis=1) for c in self.chunks(points, mine)])

        return shared(self.projector.problem.comm, work)(indices)

    def run(
        self, points: Points, tol: float, rechecks: bool = True, expected: Array | None = None
    ) -> Outcome:
        """Enrich until all points are within ``tol``; the rest is as for :func:`greedy`."""
        comm = self.projector.problem.comm

        def enrich_at(index: int) -> str | None:
            if (room := self.max_size - len(self.basis)) <= 0:
                return f"max_size = {self.max_size} was reached (raise it, or tol)"
            point = points.take(slice(index, index + 1))
            errors = comm.bcast(self.errors(point)[0])
            # While its factorisation is at hand, a parameter gives all loads that are nearly as
            # bad as its worst. Adding them together also saves passes over the bases.
            level = min(max(tol, min(errors.max(), 1.0) * SHARE), errors.max() / 1.01)
            vectors = self.snapshots(point, loads := np.flatnonzero(errors > level))
            chosen = pivots(self.basis.remainder_gram(vectors), errors[loads], level)
            if not self.add(vectors[chosen[:room]]):
                return ROUNDOFF
            # What a load's own snapshot leaves of its error is noise, and more would only add bulk.
            left = comm.bcast(self.errors(point)[0, first := loads[chosen[0]]])
            return ROUNDOFF if left > errors[first] / 2 else None

        def errors(indices: Indices) -> Array:
            return self.worst_errors(points, indices)

        def is_dear() -> bool:
            terms, size, _ = self.projector.a.shape
            return size > _DEAR_SIZE or terms * size > _DEAR_TERMS

        label, show = f"Greedy for the {self.name}", comm.rank == 0
        return greedy(
            errors,
            enrich_at,
            len(points.mu),
            tol,
            label,
            show,
            is_dear=is_dear,
            rechecks=rechecks,
            expected=expected,
        )

    def factor(self, points: Points) -> Factor:
        thetas = Thetas(points.mu, points.theta_a, points.theta_b, points.theta_f)
        return self.projector.operator.at(thetas)


def pivots(gram: Array, errors: Array, level: float) -> list[int]:
    """The worst loads in turn, as long as those chosen before leave an error above ``level``."""
    weights = errors / np.sqrt(np.maximum(gram.diagonal(), TINY))
    rest, chosen = weights[:, None] * gram * weights, []
    while rest.diagonal().max() > level**2:
        chosen.append(pivot := first_largest(rest.diagonal()))
        rest = rest - np.outer(rest[pivot], rest[pivot]) / rest[pivot, pivot]
    return chosen


def relative(errors: Array, sizes: Array) -> Array:
    """Errors over sizes. Before a load has any approximation, its error is 1 or more."""
    return errors / np.maximum(np.maximum(sizes, _LEAST_SIZE * errors), TINY)


class States(Stage):
    """Y_y: the responses to the source and to each basis function of U_R."""

    name = "states"

    def __init__(self, projector: Projector, forward: Forward, max_size: int, tol: float) -> None:
        super().__init__(projector, forward, max_size)
        self._tol = tol

    def solve(self, points: Points) -> tuple[Array, Array]:
        """The reduced states, and their errors' bounds in the sense of :class:`Span`."""
        factor = self.factor(points)
        return factor.states, factor.state_residuals / points.alpha[:, None, None]

    def errors(self, points: Points) -> Array:
        problem, (states, residuals) = self.projector.problem, self.solve(points)
        sizes, errors = row_norms(states), row_norms(residuals)
        # What a lifting leaves of the best-knowledge state may be mere round-off.
        theta_g = problem.theta_g(points.mu)
        scale, lift = np.abs(theta_g) @ problem.lift_scales, lift_norm(theta_g, problem.lift_gram)
        noise = np.abs(points.theta_a) @ self.projector.slack_a * scale / points.alpha
        sizes[:, 0] = np.maximum(np.hypot(sizes[:, 0], lift), noise / self._tol)
        # Corrections from a function space, whose faint modes are many, share the largest scale.
        share = FAINT if problem.U.function_space is None else 1.0
        sizes[:, 1:] = np.maximum(
            sizes[:, 1:], share * sizes[:, 1:].max(axis=1, keepdims=True, initial=0)
        )
        return relative(errors, sizes)

    def snapshots(self, point: Points, loads: Indices) -> Array:
        f, b = self.projector.f.rows, self.projector.b.rows
        sources = [point.theta_b @ b[:, i - 1] if i else point.theta_f @ f[:, 0] for i in loads]
        return self.forward.at(point.mu[0]).solve(np.vstack(sources))


class Adjoints(Stage):
    """Y_p: the adjoint solutions for an orthonormal basis of T."""

    name = "adjoints"

    def __init__(
        self, projector: Projector, forward: Forward, max_size: int, metric: SensorMetric
    ) -> None:
        super().__init__(projector, forward, max_size)
        self._basis_of_T = metric.pull(np.eye(metric.count))  # in terms of the sensors

    def solve(self, points: Points) -> tuple[Array, Array]:
        """The reduced adjoints, and the Riesz coordinates of their residuals over α."""
        factor, sensors = self.factor(points), self.projector.sensors
        riesz = self._basis_of_T @ sensors.residual[0]
        adjoints = factor.adjoints(self._basis_of_T @ sensors.reduced[0], riesz)
        residuals = factor.adjoint_residuals(adjoints, riesz)
        return adjoints, residuals / points.alpha[:, None, None]

    def errors(self, points: Points) -> Array:
        adjoints, residuals = self.solve(points)
        return relative(row_norms(residuals), row_norms(adjoints))

    def snapshots(self, point: Points, loads: Indices) -> Array:
        sources = self._basis_of_T[loads] @ self.projector.sensors.rows[0]
        return self.forward.at(point.mu[0]).solve(sources, transpose=True)


class Corrections(Stage):
    """U_R: every correction is U⁻¹Bᵀp, so it has to hold these for the adjoints."""

    name = "corrections"

    def __init__(self, adjoints: Adjoints) -> None:
        super().__init__(adjoints.projector, adjoints.forward, adjoints.max_size)
        self._adjoints = adjoints

    @property
    def basis(self) -> Basis:
        return self.projector.corrections

    def add(self, vectors: Array) -> int:
        added = self.projector.add_corrections(vectors)
        self._coordinates = self.projector.pulled_back()
        return added

    def worst_errors(self, points: Points, indices: Indices) -> Array:
        self._coordinates = self.projector.pulled_back()
        return super().worst_errors(points, indices)

    def errors(self, points: Points) -> Array:
        adjoints = self._adjoints.solve(points)[0]
        whole, missed = (
            row_norms(adjoints @ combine(points.theta_b, x)) for x in self._coordinates
        )
        return relative(missed, whole.max(axis=1, keepdims=True))

    def snapshots(self, point: Points, loads: Indices) -> Array:
        projector, problem = self.projector, self.projector.problem
        adjoints = self._adjoints.solve(point)[0][0, loads] @ projector.basis.rows
        wanted = projector.B.apply(point.mu[0], adjoints, problem.U, transpose=True)
        return problem.riesz_U.solve(wanted)
