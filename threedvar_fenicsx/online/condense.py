"""Spaces for readings that are known: a greedy that the 3D-VAR bound itself drives."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Array, Indices
from ..core.greedy import Outcome, greedy
from ..core.metric import Data

if TYPE_CHECKING:
    from .model import ReducedModel

#: The number of fresh parameters on which a tolerance is checked.
VALIDATION = 256


def state_errors(rom: "ReducedModel", sets: list[Data], lam: float, mu: Array) -> Array:
    """The relative bound on the state's error, for each set of readings."""
    solutions = [rom._solve(data, mu, lam) for data in sets]
    tiny = np.finfo(float).tiny
    return np.array(
        [s.bounds.state / (s.norms.state or 1) if s.bounds.state > tiny else 0.0 for s in solutions]
    )


def greedy_for_readings(
    current: Callable[[], "ReducedModel"],
    enrich: Callable[[Data, Array], str | None],
    sets: list[Data],
    lam: float,
    training: Array,
    tol: float,
    show: bool,
) -> Outcome:
    """Add the solution for the worst parameter and readings, until all are within ``tol``."""

    def errors(indices: Indices) -> Array:
        return np.array([state_errors(current(), sets, lam, mu).max() for mu in training[indices]])

    def enrich_at(index: int) -> str | None:
        mu = training[index]
        return enrich(sets[int(state_errors(current(), sets, lam, mu).argmax())], mu)

    return greedy(errors, enrich_at, len(training), tol, "Basis for the readings", show, batch=4)


def condensed(
    rom: "ReducedModel", sets: list[Data], lam: float, training: Array, tol: float
) -> "ReducedModel":
    """A model on a subspace of ``rom``'s. Its residuals are still those of the truth."""
    basis, small = np.empty((0, rom.size)), rom

    def enrich(data: Data, mu: Array) -> str | None:
        nonlocal basis, small
        solution, before = rom._solve(data, mu, lam), len(basis)
        state = solution._weights @ solution._response.states
        for vector in (state, solution._misfit @ solution._adjoints):
            floor = 1e-12 * np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - basis @ vector @ basis
            if (size := np.linalg.norm(vector)) > floor:
                basis = np.vstack([basis, vector / size])
        if not len(basis):
            basis = np.eye(1, rom.size)
        small = rom._on_subspace(basis, rom.report, with_fields=False)
        return None if len(basis) > before else "the model that it starts from is no more accurate"

    enrich(sets[0], rom.parameters.centre)
    outcome = greedy_for_readings(lambda: small, enrich, sets, lam, training, tol, show=False)
    fresh = rom.parameters.sobol(VALIDATION, seed=1)
    error = max(float(state_errors(small, sets, lam, mu).max()) for mu in fresh)
    report = replace(rom.report, tol=tol, errors={"state": error}, shortfall=outcome.shortfall)
    return rom._on_subspace(basis, report, with_fields=True)
