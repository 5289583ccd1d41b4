"""The weak greedy for a basis in time.

The rate s, one over the length of a step, is one more parameter. At each (μ, s) every load is
switched on and followed for a few steps, which share one factorisation. Rates that are spread over
the decades then cover all times from the shortest step to the longest duration.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Mask, combine, row_norms
from ...core.greedy import Outcome, greedy
from ...distributed.basis import Basis
from ...distributed.parallel import shared
from ...online.galerkin import Thetas
from ...online.transient.evolution import Evolution, Forms, Weights, inverted
from ...truth.transient.stepping import Stepper
from ..bases import FAINT, ROUNDOFF, SHARE, pivots, relative
from ..projector import Projector

#: One step alone would leave the error in time near the root of the tolerance.
STEPS = 6
_CACHE = 4e6  # bytes that a stack may take


class Trials(NamedTuple):
    """Parameters, each with a rate and with a coercivity bound."""

    mu: Array
    rate: Array
    alpha: Array

    def take(self, which: Indices | slice) -> "Trials":
        return Trials(*(field[which] for field in self))


class Workshop(NamedTuple):
    """What the stages share. ``slowest`` is one over the longest duration."""

    projector: Projector
    stepper: Stepper
    is_mass: Mask
    shift: float
    slowest: float
    max_size: int

    @property
    def evolution(self) -> Evolution:
        offsets = len(self.projector.problem.lifts)
        return Evolution(self.projector.operator, self.is_mass, self.shift, offsets)


class Stage(ABC):
    """One greedy. Each trial has a relative error bound for each step and load."""

    name: str

    def __init__(self, workshop: Workshop) -> None:
        self.workshop, self.projector = workshop, workshop.projector
        self.problem, self.evolution = self.projector.problem, workshop.evolution

    @abstractmethod
    def errors(self, trials: Trials) -> Array:
        """The bounds, by trial, step and load."""

    @abstractmethod
    def snapshots(self, trial: Trials, loads: Indices) -> Array:
        """What should be in the space, by step and for some loads, at one trial."""

    @property
    def basis(self) -> Basis:
        return self.projector.basis

    def add(self, vectors: Array) -> int:
        return self.projector.add_states(vectors)

    def refresh(self) -> None:
        """Take note of what the spaces have gained."""
        self.evolution = self.workshop.evolution

    def worst_errors(self, trials: Trials, indices: Indices, weights: Array | float = 1.0) -> Array:
        """The largest bound at each of some trials, with weights on the loads. Ranks share it."""
        _, size, width = self.projector.residual_a.shape
        count = max(int(_CACHE / 16 / (size + 1) / (size + width)), 1)

        def work(mine: Indices) -> Array:
            chunks = (trials.take(mine[i : i + count]) for i in range(0, len(mine), count))
            return np.concatenate([(weights * self.errors(x)).max(axis=(1, 2)) for x in chunks])

        return shared(self.problem.comm, work)(indices)

    def run(self, trials: Trials, tol: float) -> Outcome:
        """Enrich until all trials are within ``tol``, or for some loads at their round-off."""
        self.refresh()
        weights = np.ones(self.errors(trials.take(slice(1))).shape[-1])
        outcome = greedy(
            lambda indices: self.worst_errors(trials, indices, weights),
            lambda index: self._enrich(trials.take(slice(index, index + 1)), tol, weights),
            len(trials.mu),
            tol,
            f"Greedy for the {self.name}",
            self.problem.comm.rank == 0,
            is_dear=lambda: True,
        )
        return outcome._replace(
            shortfall=outcome.shortfall or (ROUNDOFF if weights.min() < 1 else None)
        )

    def _enrich(self, trial: Trials, tol: float, weights: Array) -> str | None:
        """Add snapshots until the trial's error has fallen well.

        A step's residual also stems from the steps before, so its own snapshot may not do. A load
        that nothing helps gets a smaller weight, so that it does not stop the others.
        """
        comm, max_size = self.problem.comm, self.workshop.max_size
        errors = weights * comm.bcast(self.errors(trial)[0])
        level = min(max(tol, min(errors.max(), 1.0) * SHARE), errors.max() / 1.01)
        loads = np.flatnonzero(errors.max(axis=0) > level)
        vectors = self.snapshots(trial, loads).reshape(len(errors) * len(loads), -1)
        is_unused = np.ones(len(vectors), dtype=bool)
        while errors[:, loads].max() > level:
            if (room := max_size - len(self.basis)) <= 0:
                return f"max_size = {max_size} was reached (raise it, or tol)"
            later = np.maximum.accumulate(errors[::-1, loads])[::-1].ravel()
            wanted = errors[:, loads].ravel() * is_unused
            wanted = wanted if wanted.max() > level else later * is_unused
            if not (chosen := pivots(self.basis.remainder_gram(vectors), wanted, level)):
                left = errors.max(axis=0)
                weights[left > level] *= SHARE * tol / left[left > level]
                return None
            is_unused[chosen] = False
            self.add(vectors[chosen[:room]])
            self.refresh()
            errors = weights * comm.bcast(self.errors(trial)[0])
        return None

    def weights(self, mu: Array) -> Weights:
        projector = self.projector
        a, b, f = (form.coefficients(mu) for form in (projector.A, projector.B, projector.F))
        return self.evolution.weights(Thetas(mu, a, b, f))


class Trajectories(Stage):
    """The responses to the source with its lifting, to each correction, and to each shape."""

    name = "states in time"

    def __init__(self, workshop: Workshop, shapes: int, tol: float) -> None:
        super().__init__(workshop)
        self._shapes, self._tol = shapes, tol

    def errors(self, trials: Trials) -> Array:
        evolution, weights, problem = self.evolution, self.weights(trials.mu), self.problem
        forms, riesz = evolution.galerkin.at(weights), evolution.riesz.at(weights)
        size, modes, rate = evolution.size, evolution.modes, trials.rate[:, None, None]
        units = np.eye(1 + modes + self._shapes)
        is_state, corrections = units[:, 0], units[:, 1 : 1 + modes]
        loads, riesz_loads = forms.loads(corrections, is_state), riesz.loads(corrections, is_state)
        offsets = is_state[:, None] * problem.theta_g(trials.mu)[:, None]
        states = np.zeros((len(rate), len(units), size + evolution.offsets))
        states[:, 1 + modes :, -self._shapes :] = np.eye(self._shapes)

        # An error counts against what its load causes in the long run.
        slowest = self.workshop.slowest
        settled = forms.advance(inverted(forms.matrix(slowest)), loads, states, offsets, slowest)
        sizes, inverse, errors = row_norms(settled[..., :size]), inverted(forms.matrix(rate)), []
        for step in range(STEPS):
            before, states = states, forms.advance(inverse, loads, states, offsets, rate, not step)
            errors.append(row_norms(riesz.defect(riesz_loads, before, states, rate)))
            sizes = np.maximum(sizes, row_norms(states[..., :size]))
        sizes[:, 0] = np.hypot(sizes[:, 0], np.abs(offsets[:, 0]) @ problem.lift_scales)
        sizes[:, 1 + modes :] += problem.lift_scales[-self._shapes :]
        share, of_modes = (
            FAINT if problem.U.function_space is None else 1.0,
            sizes[:, 1 : 1 + modes],
        )
        np.maximum(of_modes, share * of_modes.max(axis=1, keepdims=True, initial=0), out=of_modes)
        return relative(np.stack(errors, axis=1) / trials.alpha[:, None, None], sizes[:, None])

    def snapshots(self, trial: Trials, loads: Indices) -> Array:
        problem, mu, corrections = self.problem, trial.mu[0], self.projector.corrections.rows
        states = np.zeros((1 + len(loads), problem.Y.size))
        forces, lifts = states.copy(), states.copy()
        for row, load in enumerate(loads, 1):
            if load > len(corrections):
                states[row] = problem.lifts[load - 1 - len(corrections) - self._shapes]
            elif load:
                forces[row] = self.projector.B.apply(mu, corrections[load - 1], problem.Y)
        lifts[0], taken = problem.lift(mu), np.where(loads, np.arange(1, len(states)), 0)

        def add(rows: Array) -> None:
            rows += forces

        snapshots = []
        for _ in range(STEPS):
            states = self.workshop.stepper.advance(mu, trial.rate[0], states, add)
            snapshots.append(problem.Y.masked(states - lifts)[taken])
        return np.array(snapshots)


class AdjointTrajectories(Stage):
    """The adjoints for an orthonormal basis of T, given in terms of the sensors."""

    name = "adjoints in time"

    def __init__(self, workshop: Workshop, basis_of_T: Array) -> None:
        super().__init__(workshop)
        self._basis_of_T = basis_of_T

    def solve(self, trials: Trials) -> tuple[Array, Array]:
        """The adjoints by trial, step and load, after those in the long run; and their loads."""
        size, weights = self.evolution.size, self.weights(trials.mu)
        a, mass, *_ = self.evolution.galerkin.at(weights)
        forms = Forms(a[:, :size].mT, mass[:, :size].mT, a[:, :0], a[:, 0])
        loads, rate = (
            self._basis_of_T @ self.projector.sensors.reduced[0],
            trials.rate[:, None, None],
        )
        inverse, states = inverted(forms.matrix(rate)), np.zeros((len(rate), *loads.shape))
        found = [loads @ inverted(forms.matrix(self.workshop.slowest))]
        for _ in range(STEPS):
            found.append(states := forms.advance(inverse, loads, states, states[..., :0], rate))
        return np.stack(found[1:], axis=1), found[0]

    def errors(self, trials: Trials) -> Array:
        adjoints, settled = self.solve(trials)
        riesz = self.evolution.transposed.at(self.weights(trials.mu))
        loads = self._basis_of_T @ self.projector.sensors.residual[0]
        before = np.concatenate([0 * adjoints[:, :1], adjoints[:, :-1]], axis=1)
        flat = len(trials.mu), STEPS * len(loads), self.evolution.size
        defects = riesz.defect(
            np.tile(loads, (STEPS, 1)),
            before.reshape(flat),
            adjoints.reshape(flat),
            trials.rate[:, None, None],
        )
        errors = row_norms(defects).reshape(adjoints.shape[:-1]) / trials.alpha[:, None, None]
        sizes = np.maximum(row_norms(adjoints).max(axis=1), row_norms(settled))
        return relative(errors, sizes[:, None])

    def snapshots(self, trial: Trials, loads: Indices) -> Array:
        forces = self._basis_of_T[loads] @ self.projector.sensors.rows[0]
        snapshots, carried = [], 0 * forces
        for _ in range(STEPS):
            p, carried = self.workshop.stepper.retreat(trial.mu[0], trial.rate[0], forces + carried)
            snapshots.append(p)
        return np.array(snapshots)


class CorrectionsInTime(Stage):
    """U_R: every correction is made of U⁻¹Bᵀp, so it has to hold these for the adjoints."""

    name = "corrections in time"

    def __init__(self, adjoints: AdjointTrajectories) -> None:
        super().__init__(adjoints.workshop)
        self._adjoints = adjoints

    @property
    def basis(self) -> Basis:
        return self.projector.corrections

    def add(self, vectors: Array) -> int:
        return self.projector.add_corrections(vectors)

    def refresh(self) -> None:
        super().refresh()
        self._adjoints.refresh()
        self._coordinates = self.projector.pulled_back()

    def errors(self, trials: Trials) -> Array:
        (adjoints, settled), theta = self._adjoints.solve(trials), self.weights(trials.mu).b
        whole, missed = (combine(theta, terms) for terms in self._coordinates)
        sizes = row_norms(settled @ whole).max(axis=1)
        return relative(row_norms(adjoints @ missed[:, None]), sizes[:, None, None])

    def snapshots(self, trial: Trials, loads: Indices) -> Array:
        projector, problem = self.projector, self.problem
        adjoints = np.vstack(self._adjoints.solve(trial)[0][0][:, loads]) @ projector.basis.rows
        wanted = projector.B.apply(trial.mu[0], adjoints, problem.U, transpose=True)
        return problem.riesz_U.solve(wanted)
