"""Gaussian conditioning on a whole series, at a cost in proportion to its length.

With v = u / √λ, the unknowns are c and the standard normal w_k in v_k = φ_k v_{k−1} + q_k w_k. The
cost is J = ‖c‖² + Σ ‖w_k‖² + Σ ‖d_k‖². A sweep from the last row to the first keeps the least cost
of all later rows as a sum of squares in s = (v, 1, x), and eliminates each w_k by a QR
factorisation. That leaves the posterior as a chain of its own, w_k = s_{k−1} @ gain + noise, which
a sweep forwards follows.

It gives what a Kalman smoother gives. But it inverts neither a covariance nor a step, and subtracts
no variances, so a singular mass, a known start and a very wide prior all keep their digits.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...core.arrays import Array
from .chain import Chain, Path, Step
from .record import Record
from .timeline import persistence

_MOST_KEPT = 3e7  # numbers in the policies; those beyond are computed again when they are needed
_SEGMENT = 1024  # rows whose policies are kept or dropped together
_SPARE = 16  # vectors that a factor may have in excess, however short they are
_PANEL = 32  # LAPACK's block size


class Policy(NamedTuple):
    """The posterior of some unknowns, given the s before them: s @ gain + (unit noise) @ spread."""

    gain: Array
    spread: Array


class Spread(NamedTuple):
    """Rows whose Gram matrix is the joint covariance of u and x."""

    u: Array
    x: Array


def compressed(rows: Array) -> Array:
    """Rows with the same Gram matrix. Only a good many too many are worth a factorisation."""
    count, length = rows.shape
    if count <= length + max(length // 2, _SPARE):
        return rows
    return np.triu(lapack.dgeqrt(min(_PANEL, length), rows)[0][:length])


def eliminate(effects: Array, rest: Array) -> tuple[Policy, Array, Array]:
    """Minimise ‖w‖² + ‖w @ effects + s @ rest‖² over w.

    Returns the policy, the table with the least cost ‖s @ table‖², and numbers whose product is
    ±√det(I + effects effectsᵀ).
    """
    count = len(effects)
    if not effects.size:
        return Policy(np.zeros((len(rest), count)), np.eye(count)), rest, np.ones(count)
    triangle, reflectors, blocks, _ = lapack.dtpqrt(0, min(count, _PANEL), np.eye(count), effects.T)
    top, below, _ = lapack.dtpmqrt(
        0, reflectors, blocks, np.zeros((count, len(rest)), order="F"), rest.T, "L", "T", 1
    )
    spread = lapack.dtrtri(triangle)[0].T
    return Policy(-top.T.dot(spread), spread), below.T, triangle.diagonal()


class Smoother:
    """The posterior of a chain, given a record.

    Args:
        chain: The model.
        record: The readings.
        lam: λ, which is finite.
        memory: The correction's.
        weight: A factor on every misfit, which divides the noise.

    Attributes:
        cost: The least J.
        log_det: log det(I + QQᵀ), where Q takes all standard normal unknowns to all misfits.
    """

    def __init__(
        self, chain: Chain, record: Record, lam: float, memory: float, weight: float = 1.0
    ) -> None:
        self.chain, self.record, self._root, self._weight = chain, record, math.sqrt(lam), weight
        self._modes, rows = len(chain.corrections), len(chain.schedule)
        kept, fresh = persistence(np.diff(chain.schedule.elapsed), memory)
        self._kept, self._fresh = [0.0, *kept.tolist()], [1.0, *fresh.tolist()]

        table = np.empty((self._modes + len(chain.readings(rows - 1)), 0))
        self._segments: list[tuple[range, Array, list[Policy | None] | None]] = []
        self.log_det, room = 0.0, _MOST_KEPT
        for first in reversed(range(0, rows, _SEGMENT)):
            segment, after = range(first, min(first + _SEGMENT, rows)), table
            policies, table, log_det = self._sweep(segment, after)
            self.log_det += log_det
            room -= sum(policy.gain.size for policy in policies if policy)
            self._segments.insert(0, (segment, after, policies if room > 0 else None))
        constant, shapes = np.split(table[self._modes :], [1])
        self._first, left, pivots = eliminate(shapes, constant)
        self.cost = float(np.sum(left**2))
        self.log_det += 2 * float(np.log(np.abs(pivots)).sum())
        if not math.isfinite(self.cost + self.log_det):
            raise FloatingPointError(
                "The series overflows. Check the readings' size, and that the model is stable."
            )

    def _sweep(self, rows: range, table: Array) -> tuple[list[Policy | None], Array, float]:
        """Back through some rows: their policies, the table before them, their part of log_det."""
        chain, record, modes = self.chain, self.record, self._modes
        policies: list[Policy | None] = []
        pivots = [np.ones(modes)]
        for row in reversed(rows):
            if metric := record.metrics[row]:
                seen = chain.seen(row, metric)
                misfits = np.zeros((len(table), seen.shape[1]))
                misfits[modes:] = seen
                misfits[modes] -= record.whitened[record.place(row)]
                table = compressed(np.concatenate([table, self._weight * misfits], axis=1).T).T
            step, on_state = chain.step(row), table[modes + 1 :]
            on_v = table[:modes] + self._root * step.drive.dot(on_state)
            constant = table[modes : modes + 1] + step.shift.dot(on_state)
            table = np.concatenate([self._kept[row] * on_v, constant, step.pulled_back(on_state)])
            policy = None
            if fresh := self._fresh[row]:
                policy, table, diagonal = eliminate(fresh * on_v, table)
                pivots.append(diagonal)
            policies.append(policy)
        return policies[::-1], table, 2 * float(np.log(np.abs(pivots)).sum())

    def _policies(self) -> Iterator[Policy | None]:
        for rows, table, policies in self._segments:
            yield from policies or self._sweep(rows, table)[0]

    def _advance(self, row: int, step: Step, states: Array, w: Array | float) -> Array:
        """s_k from s_{k−1}, for one s or for rows of them."""
        modes = self._modes
        v, one = self._kept[row] * states[..., :modes] + self._fresh[row] * w, states[..., [modes]]
        x = step.carried(states[..., modes + 1 :]) + (self._root * v).dot(step.drive)
        return np.concatenate([v, one, x + one * step.shift], axis=-1)

    def _followed(self, rng: np.random.Generator | None) -> tuple[Path, Array]:
        """A path and its w: the mean, or a draw."""

        def chosen(policy: Policy, state: Array) -> Array:
            mean = state.dot(policy.gain)
            return mean + rng.standard_normal(len(mean)).dot(policy.spread) if rng else mean

        modes, c = self._modes, chosen(self._first, np.ones(1))
        state, w = np.concatenate([np.zeros(modes), [1.0], c]), []
        v, x = np.empty((len(self._kept), modes)), []
        for row, policy in enumerate(self._policies()):
            if policy:
                w.append(chosen(policy, state))
            state = self._advance(row, self.chain.step(row), state, w[-1] if policy else 0.0)
            v[row] = state[:modes]
            x.append(state[modes + 1 :])
        return Path(c, self._root * v, x), np.array(w)

    @cached_property
    def _mean(self) -> tuple[Path, Array]:
        return self._followed(None)

    @property
    def path(self) -> Path:
        """The posterior mean."""
        return self._mean[0]

    @property
    def innovations(self) -> Array:
        """The mean of each w_k that acts, as rows."""
        return self._mean[1]

    def sample(self, rng: np.random.Generator) -> Path:
        """A draw from the posterior."""
        return self._followed(rng)[0]

    @property
    def log_evidence(self) -> float:
        """The logarithm of the density of all readings, for a record with noise."""
        constant = self.record.count * math.log(2 * math.pi) + self.record.log_det
        return -(self.cost + self.log_det + constant) / 2

    @cached_property
    def misfit(self) -> Array:
        """The whitened readings less those of the mean, without ``weight``."""
        record, misfit = self.record, self.record.whitened.copy()
        for row, (metric, x) in enumerate(zip(record.metrics, self.path.x, strict=True)):
            if metric:
                seen = self.chain.seen(row, metric)
                misfit[record.place(row)] -= seen[0] + x.dot(seen[1:])
        return misfit

    def variances(self, tables: Iterable[Array] | None) -> Array:
        """The posterior variance of each column of a table per row; for None, of the correction."""
        if tables is None:
            parts = (z.u.dot(self.chain.corrections) for z in self.factors())
        else:
            parts = (z.x.dot(t[1:]) for z, t in zip(self.factors(), tables, strict=True))
        return np.array([np.einsum("ij,ij->j", part, part) for part in parts])

    def traces(self, tables: Iterable[Array]) -> Array:
        """For each row the sum of the variances: of u in its basis, and of a table's columns."""
        parts = ((z.u, z.x.dot(t[1:])) for z, t in zip(self.factors(), tables, strict=True))
        return np.array([(np.vdot(u, u), np.vdot(y, y)) for u, y in parts]).T

    def factors(self) -> Iterator[Spread]:
        """The posterior's spread at each row."""
        modes, factor = self._modes, np.pad(self._first.spread, [(0, 0), (self._modes + 1, 0)])
        for row, policy in enumerate(self._policies()):
            w: Array | float = 0.0
            if policy:
                w = np.concatenate([factor.dot(policy.gain), policy.spread])
                factor = np.concatenate([factor, np.zeros((modes, factor.shape[1]))])
            factor = compressed(self._advance(row, self.chain.step(row), factor, w))
            yield Spread(self._root * factor[:, :modes], factor[:, modes + 1 :])
