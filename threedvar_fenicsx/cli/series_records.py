"""A time series as plain data: a record for each row, keyed like those of steady readings."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress

import numpy as np

from ..core.arrays import Array, row_norms
from ..inference.series.error_bars import Parts
from ..online.model import ReducedModel
from ..online.transient.live import AtOneTime, LatestSolution
from ..online.transient.reduced_series import ReducedSeries
from .records import ResultRecord, coefficient_count


def records_of_series(series: ReducedSeries, rom: ReducedModel) -> Iterator[ResultRecord]:
    """What holds for the whole series, such as an estimate, is the same in each."""
    shared = {
        "lam": series.lam,
        "memory": series.memory,
        "certified": series.certified,
        "caveat": series.caveat,
        "converged": series.converged,
        "on_edge": series.on_edge,
        "undetermined": series.undetermined,
        "alternatives": series.alternatives,
        "estimated_noise": series.estimated_noise,
        "misfit_test": series.misfit_test._asdict() if series.has_noise else None,
    }
    columns = {
        "time": series.times,
        "mu": series.mu,
        **_values(series, rom),
        "readings": series.readings,
        "norms": {"correction": row_norms(series.path.u), "misfit": series.misfits},
        "bounds": series.bounds._asdict(),
        "output_bounds": series.output_bounds,
    }
    for name in ("std", "posterior_std"):
        spread = getattr(series, name) if series.has_noise else None
        columns[name] = spread and {"mu": spread.mu, **_values(spread, rom)}
    for row, measured in enumerate(series.course.record.readings):
        yield plain(columns, row) | {"failed": _failed(measured, rom)} | shared


def record_of_latest(latest: LatestSolution, measured: Array, rom: ReducedModel) -> ResultRecord:
    """A filter has no bounds."""
    record = {
        "time": float(latest.time),
        "mu": latest.mu,
        **_values(latest, rom),
        "readings": latest.readings,
        "norms": {"correction": latest.correction_norm, "misfit": latest.misfit},
    }
    for name in ("std", "posterior_std"):
        record[name] = _values(getattr(latest, name), rom) if latest.has_noise else None
    return plain(record, slice(None)) | {"failed": _failed(measured, rom)}


def _values(parts: Parts | AtOneTime, rom: ReducedModel) -> ResultRecord:
    """A field is left to ParaView."""
    values: ResultRecord = {"correction": None, "outputs": parts.outputs}
    if coefficient_count(rom):
        with suppress(ValueError):  # the posterior may spread over more of U than the model holds
            values["correction"] = parts.correction
    return values


def plain(record: ResultRecord, row: int | slice) -> ResultRecord:
    """With one row of each array in it, at any depth."""

    def taken(value: object) -> object:
        if isinstance(value, dict):
            return plain(value, row)
        return value[row].tolist() if isinstance(value, np.ndarray) else value

    return {name: taken(value) for name, value in record.items()}


def _failed(measured: Array, rom: ReducedModel) -> list[str]:
    return list(compress(rom.sensors.names, np.isnan(measured)))
