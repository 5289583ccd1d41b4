"""The computations of section 6. Each is collective, and gives the rows of a table."""

import itertools
import time
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from distances import flux, flux_error, log_distance, state_error

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE, ThermalBlock, true_flux

NOISE, TARGET_BETA, TOL = 0.01, 0.5, 1e-5
LAMS = 1, 10, 100, 1000
COSTS = {"J1": "objective", "J2": "readings", "J3": "misfit"}
LOCAL = {"starts": 1}  # as in the paper, one search from the centre
PARTS = "correction", "state", "misfit", "adjoint"


class Size(NamedTuple):
    """How much work the experiment does. The defaults are the paper's."""

    cells: int = 64
    library_points: int = 97
    training: int = 41**2
    placement_training: int = 21**2
    parameters: int = 200
    draws: int = 100
    stability_lams: int = 33
    with_simplex: bool = True


SMALL = Size(16, 25, 9**2, 7**2, parameters=4, draws=4, stability_lams=3, with_simplex=False)


def timed(function, *args, **kwargs):
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


class Experiment:
    """The offline phase and the synthetic data, which all studies share."""

    def __init__(self, size: Size) -> None:
        self.size, self.block = size, ThermalBlock(size.cells)
        library = self.block.library(size.library_points)
        placement = tdv.Placement(
            library, TARGET_BETA, pairs=True, training=size.placement_training
        )
        self.rom, self.offline_seconds = timed(self.reduce, placement)
        # Elimination is the fastest truth solver here, and so the fair baseline for speed-ups.
        self.truth = tdv.TruthProblem(self.block.model, self.rom.sensors, "elimination")
        self.true_state = self.block.true_state()
        self.readings = self.rom.sensors.read(self.true_state)

    def reduce(self, sensors, **options) -> tdv.ReducedModel:
        return tdv.reduce(self.block.model, sensors, TOL, training=self.size.training, **options)

    def noisy_readings(self, count: int) -> np.ndarray:
        """Seeded, so that all ranks and all studies see the same draws."""
        return np.random.default_rng(0).normal(self.readings, NOISE, (count, len(self.readings)))


def placement(experiment: Experiment) -> list[dict]:
    """The sensors in the order of their choice, and the β that each brings."""
    sensors, report = experiment.rom.sensors, experiment.rom.placement
    steps = zip(sensors.positions, report.history, report.pair_history, strict=True)
    return [
        {"sensors": count, "x": x, "y": y, "beta": beta, "beta_pairs": beta_pairs}
        for count, ((x, y), beta, beta_pairs) in enumerate(steps, 1)
    ]


def coercivity(experiment: Experiment) -> list[dict]:
    """α_A⁰ and its lower bound against λ, at the true parameter."""
    model, sensors, rows = experiment.block.model, experiment.rom.sensors, []
    for lam in np.logspace(-2, 6, experiment.size.stability_lams):
        constants = tdv.stability(model, sensors, mu=MU_TRUE, lam=lam)
        rows.append({"lam": lam, "alpha_A0": constants.alpha_A0, "bound": constants.alpha_A_lb})
    return rows


def random_cases(experiment: Experiment) -> list[dict]:
    """The arguments of a solve for each random parameter, each with its own noise."""
    count = experiment.size.parameters
    parameters = 10 ** np.random.default_rng(1).uniform(-1, 1, (count, 2))
    return [
        {"readings": readings, "mu": {"mu1": mu1, "mu2": mu2}, "lam": 100}
        for readings, (mu1, mu2) in zip(experiment.noisy_readings(count), parameters, strict=True)
    ]


def errors_and_bounds(experiment: Experiment) -> list[dict]:
    """Errors and bounds over the truth's norms, for every random parameter and dim U_R = 1…4."""
    truth, rows = experiment.truth, []
    roms = [experiment.reduce(truth.sensors, corrections=count) for count in (1, 2, 3)]
    for case in random_cases(experiment):
        exact = truth.solve(**case)
        for rom in [*roms, experiment.rom]:
            reduced = rom.reconstruct(rom.solve(**case))
            absolute = truth.distance(reduced, exact), reduced.bounds, reduced.paper_bounds
            relative = np.divide(absolute, exact.norms).T
            labels = {"dim_U_R": rom.correction_size, "dim_Y_R": rom.size, **case["mu"]}
            rows += [
                labels | {"part": part, "error": error, "bound": bound, "paper_bound": paper_bound}
                for part, (error, bound, paper_bound) in zip(PARTS, relative, strict=True)
            ]
    return rows


def solve_times(experiment: Experiment) -> dict[str, float]:
    """The mean seconds of one solve, each at a new parameter."""
    cases = random_cases(experiment)
    truth = np.mean([timed(experiment.truth.solve, **case)[1] for case in cases])
    solved = [timed(experiment.rom.solve, **case) for case in cases]
    reduced = np.mean([seconds for _, seconds in solved])
    bounds = np.mean([timed(getattr, solution, "bounds")[1] for solution, _ in solved])
    return {
        "truth_solve_seconds": truth,
        "reduced_solve_seconds": reduced,
        "bounds_seconds": bounds,
        "speed_up": truth / (reduced + bounds),
    }


def noisy_fluxes(experiment: Experiment) -> list[dict]:
    """The corrected flux at the true parameter, without noise and for each draw of it."""
    x, rows = np.linspace(0, 1, 51), []
    sets = np.vstack([experiment.readings, experiment.noisy_readings(experiment.size.draws)])
    names = ["noise_free", *(f"draw_{number}" for number in range(1, len(sets)))]
    for lam in LAMS:
        fluxes = flux(experiment.rom.solve(sets, mu=MU_TRUE, lam=lam).correction, x)
        rows += [
            {"lam": lam, "x": at, "true": true_flux(at), **dict(zip(names, values, strict=True))}
            for at, values in zip(x, fluxes.T, strict=True)
        ]
    return rows


def estimates(experiment: Experiment) -> tuple[list[dict], list[dict]]:
    """Table 1 with the truth, and Table 2 (a) with the reduced model, from noise-free readings."""
    table_1, table_2a = [], []
    for name, lam in itertools.product(COSTS, LAMS):
        labels = {"cost": name, "lam": lam}
        task = {"readings": experiment.readings, "lam": lam, "cost": COSTS[name], **LOCAL}
        exact, truth_seconds = timed(experiment.truth.estimate, **task)
        row = {
            **exact.mu,
            "distance": log_distance(exact.mu, MU_TRUE),
            "evaluations": exact.evaluations,
            "flux_error": flux_error(exact.correction),
            "state_error": state_error(exact.state, experiment.true_state),
        }
        if experiment.size.with_simplex:
            simplex = experiment.truth.estimate(**task, optimiser="nelder-mead")
            row["simplex_evaluations"] = simplex.evaluations
            row["distance_to_simplex"] = log_distance(exact.mu, simplex.mu)
        table_1.append(labels | row)

        reduced, seconds = timed(experiment.rom.estimate, **task)
        row = {"distance": log_distance(reduced.mu, exact.mu), "seconds": seconds}
        table_2a.append(labels | row | {"speed_up": truth_seconds / seconds})
    return table_1, table_2a


def scatter(experiment: Experiment) -> list[dict]:
    """Table 2 (b): how far noise moves the reduced estimate."""
    comm, rom, rows = MPI.COMM_WORLD, experiment.rom, []
    # A reduced model needs no communication, so the ranks share out the draws.
    draws = experiment.noisy_readings(experiment.size.draws)[comm.rank :: comm.size]
    for name, lam in itertools.product(COSTS, LAMS):
        task = {"lam": lam, "cost": COSTS[name], **LOCAL}
        clean = rom.estimate(experiment.readings, **task).mu
        own = [log_distance(rom.estimate(draw, **task).mu, clean) for draw in draws]
        moves = np.concatenate(comm.allgather(own))
        rows.append(
            {"cost": name, "lam": lam, "min": moves.min(), "mean": moves.mean(), "max": moves.max()}
        )
    return rows
