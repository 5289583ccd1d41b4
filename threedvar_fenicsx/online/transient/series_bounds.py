"""The bounds of one reduced series: the constants of its steps, put into the inequalities."""

import math
from functools import cached_property

import numpy as np

from ...core.arrays import EPS, TINY, Array, row_norms
from ...inference.series.record import Course
from ...inference.series.smoother import Smoother
from ...inference.series.track import RowNorms
from . import sweeps
from .energy import ANY, OWN, Balance, Distances, Primal, distances
from .reduced_chain import ReducedChain
from .reduced_dynamics import ReducedDynamics

_READING_ULPS = 16  # of round-off in a whitened reading and in its prediction
_SAME_MASS = 1e-12  # relative; what may be left of coefficients that lie in the anchors' cone
#: Without a steady state the energy may grow, and is let grow by about e^½ over a series.
GROWTH = 0.25


class SeriesBounds:
    """What a solution's bounds share, each computed on first use."""

    def __init__(self, system: ReducedDynamics, course: Course, smoother: Smoother) -> None:
        assert isinstance(smoother.chain, ReducedChain)
        self._system, self._course, self._smoother = system, course, smoother
        self._chain, self._steps = smoother.chain, smoother.chain.steps
        self._ends = slice(None, None, course.schedule.substeps)  # the steps that end at a row

    @cached_property
    def obstacle(self) -> str | None:
        """Which assumption of the proofs fails, if any."""
        theta = np.unique(self._steps.weights.mass, axis=0)
        doubtful = theta[~self._system.is_mass_evident(theta)]
        if len(doubtful) and len(theta) > 1:
            return "the mass changes with time, and its terms are not each positive semidefinite"
        if len(doubtful) and not self._is_among_anchors(doubtful[0]):
            return "the mass is not known to be positive semidefinite at these parameters"
        if np.isinf(self._growth).any():
            return "a term of the mass grows from zero; keep its coefficient away from zero"
        if not np.isfinite(self._balance).all():
            return "no positive lower bound on the coercivity constant is known for these steps"
        return None

    @cached_property
    def distances(self) -> Distances:
        if self.obstacle:
            return Distances(math.inf, math.inf, math.inf)
        system, course, smoother = self._system, self._course, self._smoother
        pull = self._pull.copy()
        pull[0] *= course.start.is_steady  # a start that is given has no error
        if system.projection.has_adjoints:
            dual = sweeps.dual(system, self._steps, course, smoother, pull)
        else:
            misfits = np.zeros(len(pull))
            misfits[self._ends] = course.record.by_row(smoother.misfit)
            dual = sweeps.without_adjoints(pull, misfits)
        with np.errstate(all="ignore"):
            found = distances(self._balance, self._primal, dual, pull)
        return found._replace(sigma=found.sigma + self._roundoff)

    @cached_property
    def norms(self) -> RowNorms:
        """With s(·) the root of the trace of the reduced posterior covariance,

        ‖e_u‖ ≤ min(√λ Δ, (1 + ε_Q) Δ s(u)),    ‖e_y‖ ≤ drift + (1 + ε_Q) Δ s(y),

        and ‖e_d‖ ≤ min(Δ + σ̄, γ_W ‖e_y‖). The second bound on u needs U_R = U.
        """
        found, smoother = self.distances, self._smoother
        with np.errstate(all="ignore"):
            u = np.full(len(self._course.schedule), math.sqrt(self._course.lam) * found.delta)
            modes, state = self._spreads
            if self._system.projection.is_complete:
                u = np.minimum(u, found.deviations * modes)
            u += _READING_ULPS * EPS * row_norms(smoother.path.u)
            y = self._drift + found.deviations * state
            d = self._pull[self._ends] * y + self._roundoff
            d[0] = math.inf  # a shape may have Dirichlet values, which γ_W does not cover
            d = np.minimum(d, found.delta + found.sigma)
        return RowNorms(*_or_infinite(np.array([u, y, d])))

    @cached_property
    def outputs(self) -> Array:
        """|ℓ(e_y)| ≤ ‖ℓ‖ drift + (1 + ε_Q) Δ s(ℓ), and the round-off in ℓ on the offsets."""
        data, chain, rows = self._system.projection, self._chain, range(len(self._course.schedule))
        weights = np.abs(chain.output_weights)
        norms = np.maximum(data.output_norms @ weights, TINY)  # zero times infinity is no bound
        on_offsets = np.abs(chain.offsets) @ np.abs(data.output_offsets)
        spreads = np.sqrt(self._smoother.variances(map(chain.outputs, rows)))
        with np.errstate(all="ignore"):
            bounds = norms * self._drift[:, None] + self.distances.deviations * spreads
        return _or_infinite(bounds + data.roundoff * (on_offsets[:, None] @ weights)[:, 0])

    @cached_property
    def log_evidence(self) -> float:
        smoother, count = self._smoother, self._course.record.count
        unknowns = len(smoother.path.c) + smoother.innovations.size
        rank = min(count, unknowns) if self._system.projection.is_complete else count
        bound = self.distances.log_likelihood(row_norms(smoother.misfit), rank)
        roundoff = self._system.projection.roundoff * (smoother.cost + smoother.log_det + count)
        return float(_or_infinite(np.array(bound + roundoff)))

    @cached_property
    def _primal(self) -> Primal:
        return sweeps.primal(self._system, self._steps, self._course, self._smoother)

    @cached_property
    def _drift(self) -> Array:
        """At each row, how far the truth's state is from the reduced one for the truth's z."""
        if self.obstacle:
            return np.full(len(self._course.schedule), math.inf)
        errors = self._balance.pointwise(self._primal.residuals)[self._ends]
        return errors[:, OWN] + errors[:, ANY] * self.distances.delta

    @cached_property
    def _spreads(self) -> tuple[Array, Array]:
        """s(u) and s(y) at each row."""
        size, gram = self._steps.evolution.size, self._system.projection.lift_gram
        values, vectors = np.linalg.eigh(gram)
        roots = np.zeros((size + len(gram),) * 2)
        roots[:size, :size], roots[size:, size:] = np.eye(size), vectors * np.sqrt(np.abs(values))
        u, y = self._smoother.traces(
            map(self._chain.table(roots), range(len(self._chain.schedule)))
        )
        y[0] *= 2  # the shapes, unlike the lifting, are not orthogonal to Y
        return np.sqrt(u), np.sqrt(y)

    @cached_property
    def _pull(self) -> Array:
        """γ_W at the steps that end at a row with readings, and zero at the others."""
        pull = np.zeros(len(self._steps.rates))
        pull[self._ends] = [
            metric.norm if metric else 0.0 for metric in self._course.record.metrics
        ]
        return pull

    @cached_property
    def _roundoff(self) -> float:
        """In all misfits together."""
        record, misfit = self._course.record, row_norms(self._smoother.misfit)
        worst = max((m.whole.relative_error for m in set(record.metrics) if m), default=0.0)
        return (_READING_ULPS * EPS + worst) * (row_norms(record.whitened) + misfit)

    @cached_property
    def _balance(self) -> Balance:
        system, steps, schedule = self._system, self._steps, self._course.schedule
        count, theta = len(steps.rates), steps.weights.mass
        distinct = slice(1 if schedule.mu.ndim == 1 else None)
        points, weights = schedule.points[distinct], steps.weights.take(distinct)
        gamma = np.abs(theta) @ (system.transient.mass.norms + system.slack.mass) + TINY**0.25

        # Half of the coercivity of a makes the energy decay. Without any, it has to be let grow.
        alpha = np.broadcast_to(system.alphas(points, weights, 0.0), count)
        steady = (alpha[0], gamma[0]) if self._course.start.is_steady else (1.0, 0.0)
        alpha, sigma = alpha / 2, -alpha / (2 * gamma)
        if not system.transient.has_steady_state and count > 1:
            shift = system.transient.shift
            for trial in (min(GROWTH / schedule.elapsed[-1], shift), shift):
                if ((shifted := system.alphas(points, weights, trial)) > 0).all():
                    break
            is_better = shifted > 4 * alpha
            sigma, alpha = np.where(is_better, trial, sigma), np.where(is_better, shifted, alpha)
        return Balance.of(steps.rates, alpha, sigma, self._growth, steady)

    @cached_property
    def _growth(self) -> Array:
        """θ_j with m_j ≤ θ_j m_{j−1}, for a mass that is constant or has semidefinite terms."""
        sizes = np.abs(self._steps.weights.mass)
        with np.errstate(all="ignore"):
            ratios = np.where(sizes[1:] == 0, 0.0, sizes[1:] / sizes[:-1])
        return np.append(0, ratios.max(axis=1))

    def _is_among_anchors(self, theta: Array) -> bool:
        """Whether the mass is a sum of some that are known to be positive semidefinite."""
        from scipy.optimize import nnls

        mass = self._system.transient.mass
        if self._system.caveat:  # an interpolant is only near the masses that were tried
            return True
        known = np.vstack([mass.anchors, np.diag(mass.signs)]) * mass.norms
        wanted = theta * mass.norms
        return bool(nnls(known.T, wanted)[1] <= _SAME_MASS * row_norms(wanted))


def evidence_bound(system: ReducedDynamics, course: Course, smoother: Smoother) -> float:
    """At least |log L − log L_R|."""
    return SeriesBounds(system, course, smoother).log_evidence


def _or_infinite(bounds: Array) -> Array:
    return np.fmin(bounds, np.inf)
