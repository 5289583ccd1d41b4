"""Spaces for readings that are known: a greedy that the 3D-VAR bound itself drives."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..core.arrays import TINY, Array, Indices
from ..core.greedy import Outcome, greedy
from ..inference.arguments import KnownSets
from .contents import Contents
from .coordinates import Coordinates, ReducedFit
from .reduced_system import ReducedSystem

#: The number of fresh parameters on which a tolerance is checked.
VALIDATION = 256
_NEW = 1e-10  # the least relative part of a vector outside a basis that is more than round-off


def state_errors(system: ReducedSystem, known: KnownSets, mu: Array) -> Array:
    """The relative bound on the state's error, by set of readings and by row of parameters."""
    sets = [system.weigh(row, known.noise) for row in known.readings]

    def errors(points: Array) -> Array:
        response = system.respond(points)
        fit = lru_cache(1)(lambda metric: ReducedFit(response, metric, known.lam))
        solutions = (Coordinates(fit(data.metric), data) for data in sets)
        bounds, norms = np.stack([(s.bounds().state, s.norms().state) for s in solutions], axis=1)
        return np.where(bounds > TINY, bounds / np.where(norms > 0, norms, 1), 0.0)

    rows, step = np.atleast_2d(mu), system.projection.operator.stack_size(with_residuals=True)
    return np.hstack([errors(rows[start : start + step]) for start in range(0, len(rows), step)])


def greedy_for_readings(
    current: Callable[[], ReducedSystem],
    enrich: Callable[[KnownSets, Array], str | None],
    known: KnownSets,
    training: Array,
    tol: float,
    show: bool,
) -> Outcome:
    """Add the solution for the worst parameter and readings, until all are within ``tol``."""

    def errors(indices: Indices) -> Array:
        return state_errors(current(), known, training[indices]).max(axis=0)

    def enrich_at(index: int) -> str | None:
        worst = int(state_errors(current(), known, training[index]).argmax())
        return enrich(known._replace(readings=known.readings[[worst]]), training[index])

    return greedy(errors, enrich_at, len(training), tol, "Basis for the readings", show, batch=4)


def condensed(system: ReducedSystem, known: KnownSets, training: Array, tol: float) -> Contents:
    """A model on a subspace of the system's. Its residuals are still those of the truth."""
    contents, projection = system.contents._replace(transient=None), system.projection
    system.respond(system.box.centre)  # refuses a model without a steady state
    if not projection.has_adjoints and not projection.is_complete:
        shortfall = "without adjoints, the part of U outside U_R keeps the bounds large"
        return contents._replace(report=replace(contents.report, shortfall=shortfall))
    basis, small = np.empty((0, projection.a.shape[1])), system

    def enrich(worst: KnownSets, mu: Array) -> str | None:
        nonlocal basis, small
        solution = system.solve(worst.settings(system, mu)[0])
        trials = [np.vstack([basis, vector]) for vector in _candidates(solution, basis)]
        if not trials:
            return "the model that it starts from is no more accurate"
        models = [
            ReducedSystem(contents._replace(projection=projection.restricted(trial)))
            for trial in trials
        ]
        best = int(np.argmin([state_errors(model, worst, mu).item() for model in models]))
        basis, small = trials[best], models[best]
        return None

    if enrich(known._replace(readings=known.readings[:1]), system.box.centre):
        return contents  # no correction and no source has any effect
    outcome = greedy_for_readings(lambda: small, enrich, known, training, tol, show=False)
    fresh = system.box.sobol(VALIDATION, seed=1)
    error = float(state_errors(small, known, fresh).max())
    return contents._replace(
        projection=small.projection.compressed(),
        states=contents.states and contents.states.own(basis @ contents.states.basis),
        report=replace(
            contents.report,
            tol=tol,
            errors={"state": error},
            shortfall=outcome.shortfall,
            waste=None,
        ),
    )


def _candidates(solution: Coordinates, basis: Array) -> list[Array]:
    """Up to two unit vectors, orthogonal to the basis, that should lower this solution's bound.

    The bound has a product of two residuals: the adjoint's, and that of the response to U. Where
    U_R = U, the second is the cheaper to make small, since the state needs the same vectors.
    """
    response, adjoint = solution.response, solution.adjoint()
    prefers_states = response.complete or not response.projection.has_adjoints
    new: list[Array] = []
    for rows in (solution.state(), response.states[1:] if prefers_states else adjoint, adjoint):
        rest = np.atleast_2d(rows)
        for _ in range(2):
            rest = rest - rest @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
        if sizes[0] > _NEW * np.linalg.norm(rows):
            new.append(directions[0])
    return new[:2]
