"""Spaces for readings that are known: a greedy that the 3D-VAR bound itself drives."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Array, Indices
from ..core.greedy import Outcome, greedy
from ..inference.metric import Data

if TYPE_CHECKING:
    from .model import ReducedModel
    from .solution import ReducedSolution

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
        trials = [np.vstack([basis, v]) for v in _candidates(rom._solve(data, mu, lam), basis)]
        if not trials:
            return "the model that it starts from is no more accurate"
        models = [rom._on_subspace(trial, rom.report, with_fields=False) for trial in trials]
        best = int(np.argmin([state_errors(model, [data], lam, mu)[0] for model in models]))
        basis, small = trials[best], models[best]
        return None

    if enrich(sets[0], rom.parameters.centre):
        return rom  # no correction and no source has any effect
    outcome = greedy_for_readings(lambda: small, enrich, sets, lam, training, tol, show=False)
    fresh = rom.parameters.sobol(VALIDATION, seed=1)
    error = max(float(state_errors(small, sets, lam, mu).max()) for mu in fresh)
    report = replace(rom.report, tol=tol, errors={"state": error}, shortfall=outcome.shortfall)
    return rom._on_subspace(basis, report, with_fields=True)


def _candidates(solution: "ReducedSolution", basis: Array) -> list[Array]:
    """Unit vectors, orthogonal to the basis, that should lower the bound for this solution.

    The bound has a product of two residuals: the adjoint's, and that of the response to U. Where
    U_R = U, the second is the cheaper to make small, since the state needs the same vectors.
    """
    response = solution._response
    new: list[Array] = []
    state, adjoint = solution._weights @ response.states, solution._misfit @ solution._adjoints
    for rows in (state, response.states[1:] if response.complete else adjoint, adjoint):
        rest = np.atleast_2d(rows)
        for _ in range(2):
            rest = rest - rest @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
        if sizes[0] > 1e-10 * np.linalg.norm(rows) and len(new) < 2:
            new.append(directions[0])
    return new
