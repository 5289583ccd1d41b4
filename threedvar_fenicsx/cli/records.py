"""Solutions as plain data, keyed like their attributes: what every form of results is made from."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import AccuracyWarning
from ..inference.misfit import chance_of
from ..inference.residuals import residuals
from ..inference.results import Norms
from ..inference.uncertainty import Deviations
from ..online.batch import SolutionBatch
from ..online.model import ReducedModel
from ..online.solution import ReducedSolution

type ResultRecord = dict[str, Any]
type Keys = tuple[str | int, ...]

_NORMS = ("norms", "bounds", "paper_bounds")
_BY_OUTPUT = ("outputs", "output_bounds")
_SURELY_FINE = 0.01  # a p-value well above the level of the misfit test


def coefficient_count(rom: ReducedModel) -> int:
    """How many expressions the correction has; 0 if it is a field."""
    field = rom.system.contents.corrections
    return 0 if field.drawing else int(field.basis.shape[1])


def entry(record: Any, keys: Keys) -> Any:
    """``record[keys[0]][keys[1]]…``, or None where it has no such entry."""
    try:
        for key in keys:
            record = record[key]
    except (KeyError, TypeError):
        return None
    return record


def record_of(solution: ReducedSolution) -> ResultRecord:
    record = {
        "line": None,  # these two are the row's
        "label": None,
        "mu": solution.mu,
        "lam": solution.lam,
        "correction": np.asarray(solution.correction).tolist(),
        "readings": solution.readings.tolist(),
        **{name: _by_part(getattr(solution, name)) for name in _NORMS},
        **{name: getattr(solution, name) for name in _BY_OUTPUT},
        "certified": solution.certified,
        "caveat": solution.caveat,
        "failed": solution.failed,
        "beta_T": float(solution.beta_T),
        "converged": bool(solution.converged),
        "evaluations": solution.evaluations,
        "on_edge": solution.on_edge,
        "undetermined": solution.undetermined,
        "alternatives": solution.alternatives,
        "residuals": {x.unit: x.rms for x in solution.residuals},
        "worse_than_mean": any(x.is_worse_than_mean for x in solution.residuals),
        "estimated_noise": solution.estimated_noise,
        "distance_to_mode": solution.distance_to_mode if solution.has_noise else None,
        "std": None,
        "posterior_std": None,
        "misfit_test": None,
    }
    if solution.has_noise:
        record["std"] = _deviations(solution.std)
        record["misfit_test"] = solution.misfit_test._asdict()
        # The posterior may be unbounded, or spread over more of U than the model holds.
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the record has `distance_to_mode`
            record["posterior_std"] = _deviations(solution.posterior_std)
    return record


def records_of(batch: SolutionBatch, measured: Array) -> Iterator[ResultRecord]:
    """The same for sets with one μ, one λ and the same working sensors, which share most of it."""
    shared = record_of(first := batch[0])
    found = list(
        residuals(first.system.sensors, first.setting.data.metric, measured, batch.readings)
    )
    columns = {
        "correction": np.asarray(batch.correction).tolist(),
        "readings": batch.readings.tolist(),
        "residuals": _per_set({x.unit: x.rms for x in found}),
        "worse_than_mean": np.any([x.is_worse_than_mean for x in found], axis=0).tolist(),
    }
    columns |= {name: _per_set(getattr(batch, name)._asdict()) for name in _NORMS}
    if shared["outputs"]:
        columns |= {name: _per_set(getattr(batch, name)) for name in _BY_OUTPUT}
    if first.has_noise:
        columns["misfit_test"] = _misfit_tests(batch, shared["misfit_test"]["expected"])
    for values in zip(*columns.values(), strict=True):
        record = shared.copy()
        record.update(zip(columns, values, strict=True))
        yield record


def _by_part(norms: Norms[float]) -> dict[str, float]:
    return {part: float(value) for part, value in norms._asdict().items()}


def _per_set(arrays: dict[str, Any]) -> list[dict[str, float]]:
    rows = np.column_stack(list(arrays.values())).tolist()
    return list(map(dict, map(zip, repeat(tuple(arrays)), rows)))  # twice as fast as a loop


def _deviations(deviations: Deviations) -> ResultRecord:
    correction = np.asarray(deviations.correction).tolist()
    return {"mu": deviations.mu, "correction": correction, "outputs": deviations.outputs}


def _misfit_tests(batch: SolutionBatch, expected: float) -> list[ResultRecord]:
    """The whole test costs a solve, so it is left to the sets that might fail it."""
    squares = batch.norms.misfit**2
    chances = chance_of(squares, expected)
    passed = {"too_large": False, "suspect": None}
    return [
        {"chi_squared": square, "expected": expected, "p_value": chance, **passed}
        if chance > _SURELY_FINE
        else batch[index].misfit_test._asdict()
        for index, (square, chance) in enumerate(
            zip(squares.tolist(), chances.tolist(), strict=True)
        )
    ]
