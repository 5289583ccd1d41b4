"""Results to read: one set in full, or many at a line each."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.sensor_layout import SensorLayout
from ..core.text import numbers
from ..inference.results import OFF_CENTRE
from .assimilation import Assimilation, Result
from .console import aligned, printable
from .records import Keys, ResultRecord, entry

MOST_SENSORS = 60  # that are listed, which is about a screen
_WORST_SENSORS = 10  # that stand for more than those
_MOST_FAILED = 8  # that a remark names
_LOOK_AHEAD = 20  # results, from which the layout is chosen
MOST_COEFFICIENTS = 6  # on a set's line; beyond that, the correction's norm stands for them
_LABEL_WIDTHS = 8, 40  # the least and the most
_LEGEND = {
    "noise std": "the scatter over repeated measurements",
    "posterior std": "the Bayesian posterior's spread, for a prior variance λ",
    "reduction bound": "how far the finite-element solution at these parameters can be",
}


def text_lines(task: Assimilation, results: Iterator[Result], is_live: bool) -> Iterator[str]:
    look_ahead = 1 if is_live else _LOOK_AHEAD
    head = list(islice(results, look_ahead))
    used = [result for result in head if result.solution]
    if len(used) > 1 or len(head) == look_ahead:
        width = max(len(result.record["label"]) for result in head)
        yield from _series(task, (result.record for result in chain(head, results)), width)
        return
    if used:
        yield from _in_full(task, used[0])
    if len(head) > 1:
        yield from (f"NOT USED: {printable(r.record['error'])}" for r in head if not r.solution)


def remarks(record: ResultRecord) -> Iterator[str]:
    """What to know before trusting a result."""
    if failed := record["failed"]:
        names = ", ".join(failed[:_MOST_FAILED])
        if len(failed) > _MOST_FAILED:
            names += f" and {len(failed) - _MOST_FAILED:,} more"
        yield f"failed: {names} (β_T = {record['beta_T']:.3g} remains)"
    if not record["converged"]:
        yield "NOT CONVERGED"
    if record["on_edge"]:
        yield f"on the edge of its range: {', '.join(record['on_edge'])}"
    if record["undetermined"]:
        yield f"undetermined by the readings: {', '.join(record['undetermined'])}"
    for other in record["alternatives"]:
        yield f"SECOND MINIMUM, which fits about as well: {numbers(other)}"
    if record["worse_than_mean"]:
        yield "the fit is WORSE than the readings' own mean"
    if (record["distance_to_mode"] or 0) > OFF_CENTRE:
        yield "posterior std is not centred on the posterior's mode: use --cost evidence"
    if (test := record["misfit_test"]) and test["too_large"]:
        yield f"MISFIT TOO LARGE for the noise ({_chi_squared(test)}), suspect: {test['suspect']}"
    if not record["certified"]:
        yield "bounds NOT CERTIFIED"


def with_unit(title: str, sensors: SensorLayout) -> str:
    return f"{title} [{printable(sensors.unit)}]" if sensors.unit else title


def _chi_squared(test: ResultRecord) -> str:
    return f"χ² = {test['chi_squared']:.3g}, expected {test['expected']:.3g}"


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def legend(task: Assimilation, terms: Iterable[str]) -> Iterator[str]:
    yield from (f"{term}: {_LEGEND[term]}." for term in terms)
    if task.lam == "auto" and task.has_noise and not task.in_time:
        yield "No error bar covers how far the chosen λ pulls the correction towards zero."
    yield "A wrong model can cause larger errors."


def _in_full(task: Assimilation, result: Result) -> Iterator[str]:
    record = result.record
    yield _settings(task, record["label"] and f"Set {record['label']}", record["lam"])
    if task.estimated and record["converged"]:
        yield f"The estimate converged after {record['evaluations']} evaluations."
    assert result.solution and result.measured is not None
    solution = result.solution()
    yield printable(f"The residual is {'; '.join(map(str, solution.residuals))}.")
    if solution.estimated_noise:
        yield f"The most likely noise is {solution.estimated_noise:.3g}."
    elif solution.has_noise and not solution.misfit_test.too_large:
        yield f"The misfit {solution.misfit_test}."
    yield from (f"! {printable(remark)}" for remark in remarks(record))

    spreads = {"noise std": "std", "posterior std": "posterior_std"}
    spreads = {title: key for title, key in spreads.items() if record[key]}
    values = [["", "value", *spreads, "reduction bound" if record["outputs"] else ""]]
    for keys, name in task.quantities.items():
        bound = record["output_bounds"][keys[1]] if keys[0] == "outputs" else None
        deviations = [_number(entry(record[key], keys), 3) for key in spreads.values()]
        shown = "" if bound is None else _number(bound, 2)
        values.append([printable(name), _number(entry(record, keys), 6), *deviations, shown])
    norms = [["", "norm", "reduction bound"]] + [
        [part, _number(norm, 6), _number(record["bounds"][part], 2)]
        for part, norm in record["norms"].items()
    ]
    for table in (values, norms):
        if len(table) > 1:
            yield from ("", *aligned(table))
    yield from _sensor_lines(task.rom.sensors, result.measured, np.array(record["readings"]))
    yield from ("", *legend(task, [*spreads, "reduction bound"]))


def _sensor_lines(sensors: SensorLayout, measured: Array, fitted: Array) -> Iterator[str]:
    differences, shown = measured - fitted, np.arange(len(sensors))
    yield ""
    if len(sensors) > MOST_SENSORS:
        shown = np.argsort(-abs(differences))[:_WORST_SENSORS]
        yield f"Of {len(sensors):,} sensors, these differ most."
    has_own_units = any(sensors.units) and not sensors.unit
    rows = [
        [
            "sensor",
            with_unit("measured", sensors),
            "fitted",
            "difference",
            "unit" if has_own_units else "",
        ]
    ]
    for i in shown:
        cells = [_number(measured[i], 6), _number(fitted[i], 6), _number(differences[i], 3)]
        cells = ["failed", cells[1], "-"] if np.isnan(measured[i]) else cells
        unit = printable(sensors.units[i]) if has_own_units else ""
        rows.append([printable(sensors.names[i]), *cells, unit])
    yield from aligned(rows)


def _settings(task: Assimilation, title: str, lam: float | None) -> str:
    if lam is None:
        weight = "λ chosen for each set"
    else:
        weight = f"λ = {lam:g} (chosen)" if task.chooses_lam else f"λ = {lam:g}"
    return printable(", ".join(filter(None, [title, numbers(task.mu), weight])))


class Column(NamedTuple):
    title: str
    keys: Keys
    digits: int

    @property
    def width(self) -> int:
        return max(len(self.title), self.digits + 6)


def _columns(task: Assimilation) -> Iterator[Column]:
    quantities = task.quantities
    count = sum(keys[0] == "correction" for keys in quantities)
    is_summed_up = not 0 < count <= MOST_COEFFICIENTS
    if task.chooses_lam:
        yield Column("lam", ("lam",), 3)
    for keys, name in quantities.items():
        if keys[0] != "correction" or not is_summed_up:
            yield Column(printable(name), keys, 6)
            if task.has_noise:
                yield Column("noise std", ("std", *keys), 3)
            if keys[0] == "outputs":
                yield Column("red. bound", ("output_bounds", keys[1]), 2)
    if is_summed_up:
        yield Column("correction norm", ("norms", "correction"), 6)
    yield Column("misfit", ("norms", "misfit"), 3)
    for unit in dict.fromkeys(task.rom.sensors.units):
        yield Column(
            printable(f"residual [{unit}]" if unit else "residual"), ("residuals", unit), 3
        )
    yield Column("state red. bound", ("bounds", "state"), 2)


def _series(task: Assimilation, records: Iterable[ResultRecord], label_width: int) -> Iterator[str]:
    yield _settings(task, "", None if isinstance(task.lam, str) else task.lam)
    yield from row_lines(list(_columns(task)), records, label_width, remarks)
    terms = ["noise std", "reduction bound"] if task.has_noise else ["reduction bound"]
    yield from ("", *legend(task, terms))


def row_lines(
    columns: list[Column],
    records: Iterable[ResultRecord],
    label_width: int,
    remarks_of: Callable[[ResultRecord], Iterable[str]],
) -> Iterator[str]:
    """A header, and a line for each record."""
    label_width = label_width and int(np.clip(label_width, *_LABEL_WIDTHS))
    paths = [column.keys for column in columns]
    template = "  ".join(f"%{column.width}.{column.digits}g" for column in columns)

    def line(row: object, label: str, cells: str, remark: str) -> str:
        return f"{row:>6}  {label:<{label_width}}  {cells}  {remark}".rstrip()

    titles = "  ".join(column.title.rjust(column.width) for column in columns)
    yield line("row", "label" if label_width else "", titles, "")
    for record in records:
        if "error" in record:
            cells, remark = printable(f"NOT USED: {record['error']}"), ""
        else:
            values = tuple(map(entry, repeat(record), paths))
            if None in values:
                values = tuple(np.nan if value is None else value for value in values)
            cells = template % values
            remark = "; ".join(remarks_of(record))
        yield line(record["line"], printable(record["label"]), cells, remark and printable(remark))
