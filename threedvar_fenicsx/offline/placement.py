"""Sensor placement by greedy orthogonal matching pursuit: the paper's Algorithm 1."""

import logging
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np

from ..core.arrays import Array, Indices, row_norms
from ..core.errors import require_choice
from ..core.greedy import WorstCase, progress
from ..core.parameters import Training
from ..distributed.parallel import shared
from ..inference.spans import Span, pair_basis
from ..model.sensors import Sensors
from ..online.report import PlacementReport
from ..truth.observation import Observation
from .bases import Points, States
from .library import Library

logger = logging.getLogger(__name__)

_CHUNK = 1024  # pairs handled at once


@dataclass(frozen=True, eq=False)
class Placement:
    """Asks :func:`reduce` to choose the sensors.

    Args:
        library: The candidates. Those on the Dirichlet boundary and duplicates are skipped.
        beta: The target for the inf-sup constant β_T over the training set, below 1. With None,
            ``max_sensors`` are placed.
        pairs: Whether β_T(μ, ν) must reach the target too, as parameter estimation needs.
        max_sensors: The largest number of sensors, installed ones included.
        installed: Sensors that are there already.
        variant: ``"worst-case"`` chooses for the state that is seen least; ``"collective"`` for
            all states at the worst parameter together.
        training: As for :func:`reduce`; by default 441 points, a 21 × 21 grid in two dimensions.
        modes: For a correction in a function space, how many of the corrections with the greatest
            effect the sensors must see. No few sensors can see them all.
    """

    library: Sensors
    beta: float | None = 0.5
    pairs: bool = False
    _: KW_ONLY
    max_sensors: int | None = None
    installed: Sensors | None = None
    variant: Literal["worst-case", "collective"] = "worst-case"
    training: Training = None
    modes: int = 6

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, "worst-case", "collective")
        if not isinstance(self.library, Sensors) or not isinstance(self.installed, Sensors | None):
            raise ValueError("library and installed must be sensors, such as PointSensors.")
        if self.beta is None and self.max_sensors is None:
            raise ValueError("Give a target beta, max_sensors, or both.")
        if self.beta is not None and not (
            isinstance(self.beta, float | np.floating) and 0 < self.beta < 1
        ):
            raise ValueError(f"beta must be between 0 and 1, not {self.beta!r}.")
        least = max(1, len(self.installed or ()))
        for name, value, low in (
            ("max_sensors", self.max_sensors, least),
            ("modes", self.modes, 1),
        ):
            if value is not None and not (isinstance(value, int | np.integer) and value >= low):
                raise ValueError(f"{name} must be a whole number from {low} up, not {value!r}.")


class _Singles:
    """The spaces Y_μ of the training parameters."""

    def __init__(self, states: Array) -> None:
        self.states, self.span = states, Span.of(states)

    def worst(self, observe: Array) -> tuple[float, Span, Array]:
        """The least β, the span where it occurs, and that span's vectors."""
        betas = self.span.beta(self.states @ observe)
        index = int(np.argmax(betas <= betas.min() * (1 + 1e-6)))
        return float(betas[index]), self.span.take(index), self.states[index]


class _Pairs:
    """The joint spaces of all pairs. β never falls, so few pairs need a second look."""

    def __init__(self, comm: MPI.Comm, states: Array, units: Array) -> None:
        self._bases = pair_basis(states)
        first, second = np.triu_indices(len(states))
        # Far apart first: while many pairs tie at β = 0, those differ most.
        order = np.argsort(-row_norms(units[first] - units[second]).round(9), kind="stable")
        self._pairs = np.column_stack([first, second])[order]
        width = 2 * states.shape[1]
        self._spans = Span(
            np.empty((len(order), width, width)), np.zeros((len(order), width), bool)
        )
        self._cases = WorstCase(shared(comm, self._negated_betas), len(order), batch=256)
        self._cases.known[:] = 0

    def _negated_betas(self, indices: Indices) -> Array:
        betas = []
        for start in range(0, len(indices), _CHUNK):
            chunk = indices[start : start + _CHUNK]
            if len(new := chunk[~self._spans.kept[chunk].any(axis=1)]):
                span = Span.of_pair(*(self._bases[side] for side in self._pairs[new].T))
                self._spans.mixing[new], self._spans.kept[new] = span
            seen = self._seen[self._pairs[chunk]].reshape(len(chunk), -1, self._seen.shape[-1])
            betas.append(self._spans.take(chunk).beta(seen))
        return -np.concatenate(betas)

    def worst(self, observe: Array) -> tuple[float, Span, Array]:
        self._seen = self._bases @ observe
        self._cases.invalidate()
        index = self._cases.find()
        bases = self._bases[self._pairs[index]]
        return abs(float(self._cases.known[index])), Span.of_pair(*bases), np.vstack(bases)


def place(
    request: Placement, stage: States, points: Points
) -> tuple[Sensors, PlacementReport, str | None]:
    """The sensors, how they were found, and why the target was missed if it was."""
    problem, installed = stage.projector.problem, request.installed
    fixed = len(installed) if installed else 0
    if installed:
        Observation(problem, installed)
    candidates = _with_installed(request.library, installed)
    library = Library(problem, candidates, stage.projector.basis.rows)
    units = problem.box.to_unit(points.mu)
    order = np.argsort(row_norms(units - 0.5).round(9), kind="stable")  # the centre starts
    solved = map(stage.solve, stage.chunks(points, order))
    states, errors = map(np.concatenate, zip(*solved, strict=True))
    goals: list[_Singles | _Pairs] = [singles := _Singles(states[:, 1:])]
    if request.pairs:
        goals.append(_Pairs(problem.comm, states, units[order]))

    histories: list[list[float]] = [[] for _ in goals]
    worst = [singles.worst(library.observe)]
    with progress("Placing sensors", problem.comm.rank == 0, unit="sensors") as bar:
        while True:
            count = len(library.chosen)
            if count < fixed:
                if not library.choose(count):
                    raise ValueError(
                        f"Sensor {candidates.names[count]} is all but dependent on those before "
                        "it. Remove it."
                    )
            else:
                # Single parameters come first, since no pair can be better than they are.
                target = request.beta or 1.0
                open_goals = [i for i, case in enumerate(worst) if case[0] <= target]
                if not open_goals:
                    shortfall = None
                    break
                goal = open_goals[0] if request.beta or worst[0][0] <= 0.5 else open_goals[-1]
                if shortfall := _reason_to_stop(request, histories[goal], worst[goal][1]):
                    break
                if not library.choose_best(
                    _least_seen(*worst[goal][1:], library.observe, request.variant)
                ):
                    shortfall = "no candidate sees what the sensors still miss"
                    break
            worst = problem.comm.bcast([goal.worst(library.observe) for goal in goals])
            for history, case in zip(histories, worst, strict=True):
                history.append(case[0])
            bar.set_postfix_str(f"β = {worst[-1][0]:.3f}", refresh=False)
            bar.update()

    if not library.chosen:
        raise ValueError("No candidate in the library sees any change that a correction causes.")
    if request.beta is None and len(library.chosen) == request.max_sensors and worst[-1][0] > 0:
        shortfall = None
    slack = np.abs(points.theta_a[order]) @ stage.projector.slack_a / points.alpha[order]
    errors = 2**0.5 * np.concatenate(
        [errors[:, 1:], 2 * slack[:, None, None] * singles.states], axis=-1
    )
    bound = singles.span.beta_lower_bound(singles.states @ library.observe, errors).min()
    report = PlacementReport(
        chosen=[index - fixed for index in library.chosen[fixed:]],
        history=histories[0],
        pair_history=histories[1] if request.pairs else [],
        beta_T_lb=float(bound),
        reached=shortfall is None,
    )
    logger.info("Placed %d sensors: β = %.3f", len(library.chosen), report.beta)
    return candidates[library.chosen], report, shortfall


def _with_installed(library: Sensors, installed: Sensors | None) -> Sensors:
    """Both sets. Candidates keep their names, but for those that an installed sensor has."""
    if installed is None:
        return library
    taken = {name.casefold() for name in installed.names}
    names = [f"{name}+" if name.casefold() in taken else name for name in library.names]
    return installed[:] + Sensors(library.function_space, library.rows, names, library.positions)


def _reason_to_stop(request: Placement, history: list[float], span: Span) -> str | None:
    if request.max_sensors is not None:
        return f"max_sensors is {len(history)}" if len(history) >= request.max_sensors else None
    patience = max(12, 2 * len(span.kept))
    if len(history) > 2 * patience and history[-1] <= 1.01 * history[-1 - patience]:
        return "more sensors from this library hardly raise it"
    return None


def _least_seen(span: Span, vectors: Array, observe: Array, variant: str) -> Array:
    """Orthonormal states for the next sensor to see.

    While there are fewer sensors than states, a whole subspace is unseen. It is taken as one, so
    that no arbitrary choice of a vector in it decides.
    """
    basis = span.mixing @ vectors
    if variant == "collective":
        return basis
    squares, directions = np.linalg.eigh(span.seen_gram(vectors @ observe))
    return directions[:, squares <= squares[0] * (1 + 1e-5) + 1e-12].T @ basis
