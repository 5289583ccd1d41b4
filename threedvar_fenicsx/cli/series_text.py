"""A time series to read: what holds for all of it, and then a line for each row."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..core.sensor_layout import first_few
from ..core.text import describe, numbers
from ..online.transient.reduced_series import ReducedSeries
from .assimilation import Result
from .console import printable
from .records import ResultRecord
from .result_text import MOST_COEFFICIENTS, Column, legend, row_lines
from .tracking import Tracking


def series_lines(task: Tracking, results: Iterator[Result]) -> Iterator[str]:
    head = []
    for result in results:
        head.append(result)
        if result.is_used or task.is_filtered:
            break
    if not head:
        return
    if series := head[-1].series:
        yield _overview(series)
    elif task.is_filtered:
        settings = [numbers(task.mu), f"λ = {task.lam:g}", f"memory = {task.timeline.memory:g}"]
        yield printable(", ".join(filter(None, ["Filtered", *settings])))
    records = (result.record for result in chain(head, results))
    yield from row_lines(list(_columns(task)), records, len(head[-1].record["label"]), _remarks)
    terms = ["posterior std"] if task.has_noise else []
    yield from ("", *legend(task, terms if task.is_filtered else [*terms, "reduction bound"]))
    yield "No bound covers the time step's error, which falls with more --substeps."


def _overview(series: ReducedSeries) -> str:
    lines, error = series.summary(), series.step_error
    for name in error.mu:
        spread = f" ± {series.posterior_std.mu[name]:.3g}" if series.has_noise else ""
        lines[f"estimated {name}"] = f"{series.mu[name]:.6g}{spread}"
    errors = [("readings", error.readings), *error.mu.items(), *error.outputs.items()]
    largest = {name: np.abs(np.asarray(values)).max() for name, values in errors}
    lines["time step's error"] = f"up to about {numbers(largest, 2)}"
    lines["bounds"] = str(series.bounds)
    return describe("Time series", {printable(x): printable(text) for x, text in lines.items()})


def _columns(task: Tracking) -> Iterator[Column]:
    quantities = {keys: name for keys, name in task.quantities.items() if keys[0] != "mu"}
    is_summed_up = not 0 < sum(keys[0] == "correction" for keys in quantities) <= MOST_COEFFICIENTS
    for keys, name in quantities.items():
        if keys[0] != "correction" or not is_summed_up:
            yield Column(printable(name), keys, 6)
            if task.has_noise:
                yield Column("posterior std", ("posterior_std", *keys), 3)
    if is_summed_up:
        yield Column("correction norm", ("norms", "correction"), 6)
    yield Column("misfit", ("norms", "misfit"), 3)
    if not task.is_filtered:
        yield Column("state red. bound", ("bounds", "state"), 2)


def _remarks(record: ResultRecord) -> Iterator[str]:
    if len(failed := record["failed"]) == len(record["readings"]):
        yield "no readings"
    elif failed:
        yield f"failed: {first_few(failed)}"
