"""Sensor placement by greedy orthogonal matching pursuit: the paper's Algorithm 1."""

import logging
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np

from ..core.arrays import row_norms
from ..core.errors import require_choice, require_count
from ..core.greedy import progress
from ..core.parameters import Training
from ..inference.spans import Span, error_rows
from ..model.sensors import Sensors
from ..online.report import PlacementReport
from ..truth.observation import Observation
from .bases import Points, States
from .criterion import Pairs, Singles, WorstSeen, least_seen
from .library import Library

logger = logging.getLogger(__name__)

_GOOD_BETA = 0.5  # the paper's target; without one, pairs get their turn from here
_LEAST_GAIN = 1.01  # in β, over as many sensors as a stalled search is given
_LEAST_PATIENCE = 12  # sensors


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
        if self.max_sensors is not None:
            require_count("max_sensors", self.max_sensors, max(1, len(self.installed or ())))
        require_count("modes", self.modes)


def place(
    request: Placement, stage: States, points: Points
) -> tuple[Sensors, PlacementReport, str | None]:
    """The sensors, how they were found, and why the target was missed if it was."""
    problem, installed = stage.projector.problem, request.installed
    if installed:
        Observation(problem, installed)  # refuses those that see nothing
    candidates = _with_installed(request.library, installed)
    library = Library(problem, candidates, stage.projector.basis.rows)
    units = problem.box.to_unit(points.mu)
    order = np.argsort(row_norms(units - 0.5).round(9), kind="stable")  # the centre starts
    solved = map(stage.solve, stage.chunks(points, order))
    states, errors = map(np.concatenate, zip(*solved, strict=True))
    goals: list[Singles | Pairs] = [singles := Singles(states[:, 1:])]
    if request.pairs:
        goals.append(Pairs(problem.comm, states, units[order]))

    mounted = list(range(len(installed or ())))
    history, shortfall = _pursue(request, library, goals, problem.comm)
    if not library.chosen:
        raise ValueError("No candidate in the library sees any change that a correction causes.")
    added = [index for index in library.chosen if index >= len(mounted)]

    # Twice the slack of a, as the states' own size is known only up to their error.
    slack = 2 * np.abs(points.theta_a[order]) @ stage.projector.slack_a / points.alpha[order]
    errors = error_rows(errors[:, 1:], slack[:, None, None] * singles.states)
    bound = singles.span.beta_lower_bound(singles.states @ library.observe, errors).min()
    report = PlacementReport(
        chosen=[index - len(mounted) for index in added],
        history=[betas[0] for betas in history],
        pair_history=[betas[1] for betas in history] if request.pairs else [],
        beta_T_lb=float(bound),
        reached=shortfall is None,
    )
    logger.info("Placed %d sensors: β = %.3f", len(history), report.beta)
    return candidates[mounted + added], report, shortfall


def _pursue(
    request: Placement, library: Library, goals: list[Singles | Pairs], comm: MPI.Comm
) -> tuple[list[list[float]], str | None]:
    """Choose sensors. Gives each goal's β after each of them, and why the target was missed."""
    history: list[list[float]] = []
    worst = [goals[0].worst(library.observe)]
    with progress("Placing sensors", comm.rank == 0, unit="sensors") as bar:
        while True:
            if len(history) < len(request.installed or ()):
                library.choose(len(history))  # a twin adds nothing to T, but stays mounted
            elif (goal := _open_goal(request, worst)) is None:
                return history, None
            elif reason := _reason_to_stop(request, [b[goal] for b in history], worst[goal].span):
                is_all_asked_for = request.beta is None and worst[-1].beta > 0
                return history, None if is_all_asked_for else reason
            elif not library.choose_best(least_seen(worst[goal], library.observe, request.variant)):
                return history, "no candidate sees what the sensors still miss"
            worst = comm.bcast([goal.worst(library.observe) for goal in goals])
            history.append([case.beta for case in worst])
            bar.set_postfix_str(f"β = {worst[-1].beta:.3f}", refresh=False)
            bar.update()


def _open_goal(request: Placement, worst: list[WorstSeen]) -> int | None:
    """The goal to work on. Single parameters come first, since no pair is seen better."""
    unmet = [index for index, case in enumerate(worst) if case.beta <= (request.beta or 1.0)]
    if not unmet:
        return None
    return unmet[0] if request.beta or worst[0].beta <= _GOOD_BETA else unmet[-1]


def _with_installed(library: Sensors, installed: Sensors | None) -> Sensors:
    """Both sets. Candidates keep their names, but for those that an installed sensor has."""
    if installed is None:
        return library
    taken = {name.casefold() for name in installed.names}
    names = [f"{name}+" if name.casefold() in taken else name for name in library.names]
    V, rows = library.function_space, library.rows
    return installed[:] + Sensors(V, rows, names, library.positions, unit=library.units)


def _reason_to_stop(request: Placement, history: list[float], span: Span) -> str | None:
    if request.max_sensors is not None:
        return f"max_sensors is {len(history)}" if len(history) >= request.max_sensors else None
    patience = max(_LEAST_PATIENCE, 2 * len(span.kept))
    if len(history) > 2 * patience and history[-1] <= _LEAST_GAIN * history[-1 - patience]:
        return "more sensors from this library hardly raise it"
    return None
