"""The weak greedy for the state space Y_y, the adjoint space Y_p and the correction space U_R."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices, first_largest, row_norms
from ..core.greedy import Outcome, greedy
from ..model.parallel import shared
from ..online.coercivity import Coercivity
from ..truth.discretisation import Forward
from .projector import Projector

_CHUNK_BYTES = 4e6  # of reduced matrices formed at once
_TINY = np.finfo(float).tiny
_ROUNDOFF = "round-off allows no better (raise tol)"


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
                "finite, or a is not known to be coercive. Narrow the parameters' ranges."
            )
        return points

    def take(self, which: Indices | slice) -> "Points":
        return Points(*(field[which] for field in self))


def _combine(theta: Array, terms: Array) -> Array:
    """Σ θ_q terms[q], for each row of θ."""
    return (theta @ terms.reshape(len(terms), -1)).reshape(len(theta), *terms.shape[1:])


class Stage(ABC):
    """One greedy. Each parameter has several loads, each with a relative error bound."""

    name: str

    def __init__(self, projector: Projector, forward: Forward, max_size: int) -> None:
        self.projector, self.forward, self.max_size = projector, forward, max_size

    @abstractmethod
    def errors(self, points: Points) -> Array:
        """The bounds, by parameter and load."""

    @abstractmethod
    def enrich(self, point: Points, load: int) -> int:
        """Add what is missing for one load at one parameter, and say how much that was."""

    def size(self) -> int:
        return len(self.projector.basis)

    def worst_errors(self, points: Points, indices: Indices) -> Array:
        """The largest bound at each of some parameters. The ranks share the work."""

        def work(mine: Indices) -> Array:
            step = int(_CHUNK_BYTES / 8 / (len(self.projector.basis) + 8) ** 2) + 1
            chunks = [mine[start : start + step] for start in range(0, len(mine), step)]
            return np.concatenate([self.errors(points.take(c)).max(axis=1) for c in chunks])

        return shared(self.projector.problem.comm, work)(indices)

    def run(self, points: Points, tol: float) -> Outcome:
        """Enrich until all points are within ``tol``."""
        comm = self.projector.problem.comm

        def enrich_at(index: int) -> str | None:
            point, level = points.take(slice(index, index + 1)), None
            while self.size() < self.max_size:
                errors = comm.bcast(self.errors(point)[0])
                # While its factorisation is at hand, a parameter gives all loads that are nearly
                # as bad as its worst.
                if level is not None and errors.max() <= level:
                    return None
                if not self.enrich(point, first_largest(errors)):
                    return _ROUNDOFF if level is None else None
                level = level or max(tol, min(errors.max(), 1.0) * self.SHARE)
            return None if level else f"max_size = {self.max_size} was reached (raise it, or tol)"

        def errors(indices: Indices) -> Array:
            return self.worst_errors(points, indices)

        label = f"Greedy for the {self.name}"
        return greedy(errors, enrich_at, len(points.mu), tol, label, comm.rank == 0)

    SHARE = 0.1

    def _solve(
        self, points: Points, loads: Array, residuals: Array, transpose: bool
    ) -> tuple[Array, Array]:
        """The reduced solutions, and the Riesz coordinates of their residuals over α."""
        projector = self.projector
        matrices = _combine(points.theta_a, projector.a)
        solutions = np.linalg.solve(matrices.mT if transpose else matrices, loads.mT).mT
        terms = projector.residual_a
        if transpose and not projector.problem.symmetric:
            terms = projector.residual_transposed
        weights = points.theta_a[:, None, :, None] * solutions[:, :, None, :]
        count = terms.shape[0] * terms.shape[1]
        images = weights.reshape(loads.shape[0] * loads.shape[1], count) @ terms.reshape(
            count, terms.shape[2]
        )
        return solutions, (residuals - images.reshape(residuals.shape)) / points.alpha[
            :, None, None
        ]


def _relative(errors: Array, sizes: Array) -> Array:
    """Errors over sizes. Before a load has any approximation, its error is 1 or more."""
    return errors / np.maximum(np.maximum(sizes, 1e-3 * errors), _TINY)


class States(Stage):
    """Y_y: the responses to the source and to each basis function of U_R."""

    name = "states"

    def __init__(self, projector: Projector, forward: Forward, max_size: int, tol: float) -> None:
        super().__init__(projector, forward, max_size)
        self._tol = tol

    def solve(self, points: Points) -> tuple[Array, Array]:
        """The reduced states, and their errors' bounds in the sense of :class:`Span`."""
        f, b = self.projector.f, self.projector.b

        def joined(of_f: Array, of_b: Array) -> Array:
            return np.hstack([_combine(points.theta_f, of_f), _combine(points.theta_b, of_b)])

        return self._solve(
            points, joined(f.reduced, b.reduced), joined(f.residual, b.residual), False
        )

    def errors(self, points: Points) -> Array:
        problem, (states, residuals) = self.projector.problem, self.solve(points)
        sizes, errors = row_norms(states), row_norms(residuals)
        # What a lifting leaves of the best-knowledge state may be mere round-off.
        noise = np.abs(points.theta_a) @ self.projector.slack_a * problem.lift_scale / points.alpha
        sizes[:, 0] = np.maximum(np.hypot(sizes[:, 0], problem.lift_norm), noise / self._tol)
        # Corrections from a function space, whose faint modes are many, share the largest scale.
        share = 1e-6 if problem.U.function_space is None else 1.0
        sizes[:, 1:] = np.maximum(
            sizes[:, 1:], share * sizes[:, 1:].max(axis=1, keepdims=True, initial=0)
        )
        return _relative(errors, sizes)

    def enrich(self, point: Points, load: int) -> int:
        f, b = self.projector.f, self.projector.b
        source = point.theta_b @ b.rows[:, load - 1] if load else point.theta_f @ f.rows[:, 0]
        return self.projector.add_states(self.forward.at(point.mu[0]).solve(source))


class Adjoints(Stage):
    """Y_p: the adjoint solutions for an orthonormal basis of T."""

    name = "adjoints"

    def __init__(
        self, projector: Projector, forward: Forward, max_size: int, whiten: Array
    ) -> None:
        super().__init__(projector, forward, max_size)
        self._whiten = whiten

    def solve(self, points: Points) -> tuple[Array, Array]:
        sensors, count = self.projector.sensors, len(points.mu)
        loads, residuals = (self._whiten.T @ x[0] for x in (sensors.reduced, sensors.residual))
        return self._solve(
            points, np.tile(loads, (count, 1, 1)), np.tile(residuals, (count, 1, 1)), True
        )

    def errors(self, points: Points) -> Array:
        adjoints, residuals = self.solve(points)
        return _relative(row_norms(residuals), row_norms(adjoints))

    def enrich(self, point: Points, load: int) -> int:
        source = self._whiten[:, [load]].T @ self.projector.sensors.rows[0]
        return self.projector.add_states(self.forward.at(point.mu[0]).solve(source, True))


class Corrections(Stage):
    """U_R: every correction is U⁻¹Bᵀp, so it has to hold these for the adjoints."""

    name = "corrections"

    def __init__(self, adjoints: Adjoints) -> None:
        super().__init__(adjoints.projector, adjoints.forward, adjoints.max_size)
        self._adjoints = adjoints

    def size(self) -> int:
        return len(self.projector.corrections)

    def worst_errors(self, points: Points, indices: Indices) -> Array:
        self._coordinates = self.projector.pulled_back()
        return super().worst_errors(points, indices)

    def errors(self, points: Points) -> Array:
        adjoints = self._adjoints.solve(points)[0]
        weights = points.theta_b[:, None, :, None] * adjoints[:, :, None, :]
        whole, missed = (row_norms(np.tensordot(weights, x, 2)) for x in self._coordinates)
        return _relative(missed, whole.max(axis=1, keepdims=True))

    def enrich(self, point: Points, load: int) -> int:
        projector, problem = self.projector, self.projector.problem
        adjoint = self._adjoints.solve(point)[0][:, load] @ projector.basis.rows
        wanted = projector.B.apply(point.mu[0], adjoint, problem.U, transpose=True)
        added = projector.add_corrections(problem.riesz_U.solve(wanted))
        self._coordinates = projector.pulled_back()
        return added
