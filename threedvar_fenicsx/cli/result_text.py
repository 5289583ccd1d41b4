"""Results to read: one set in full, or many at a line each."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from ..core.text import numbers
from .assimilation import Assimilation, Result
from .console import aligned, printable
from .records import Keys, Record, entry

_LOOK_AHEAD = 20  # results, from which the layout is chosen
_MOST_COEFFICIENTS = 6  # on a set's line; beyond that, the correction's norm stands for them
_LEGEND = {
    "noise std": "the scatter over repeated measurements",
    "posterior std": "the Bayesian posterior's spread, for a prior variance λ",
    "reduction bound": "how far the finite-element solution at these parameters can be",
}


def text_lines(task: Assimilation, results: Iterator[Result]) -> Iterator[str]:
    head = list(islice(results, _LOOK_AHEAD))
    used = [result for result in head if result.solution]
    if len(used) > 1 or len(head) == _LOOK_AHEAD:
        width = max(len(result.record["label"]) for result in head)
        yield from _series(task, (result.record for result in chain(head, results)), width)
        return
    if used:
        yield from _in_full(task, used[0])
    if len(head) > 1:
        yield from (f"NOT USED: {printable(r.record['error'])}" for r in head if not r.solution)


def remarks(record: Record) -> Iterator[str]:
    """What to know before trusting a result."""
    if record["failed"]:
        yield f"failed: {', '.join(record['failed'])} (β_T = {record['beta_T']:.3g} remains)"
    if not record["converged"]:
        yield "NOT CONVERGED"
    if record["on_edge"]:
        yield f"on the edge of its range: {', '.join(record['on_edge'])}"
    if record["undetermined"]:
        yield f"undetermined by the readings: {', '.join(record['undetermined'])}"
    if (test := record["misfit_test"]) and test["too_large"]:
        yield f"MISFIT TOO LARGE for the noise ({_chi_squared(test)}), suspect: {test['suspect']}"
    if not record["certified"]:
        yield "bounds NOT CERTIFIED"


def _chi_squared(test: Record) -> str:
    return f"χ² = {test['chi_squared']:.3g}, expected {test['expected']:.3g}"


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _legend(task: Assimilation, terms: Iterable[str]) -> Iterator[str]:
    yield from (f"{term}: {_LEGEND[term]}." for term in terms)
    if task.lam == "auto" and task.has_noise:
        yield "No error bar covers how far the chosen λ pulls the correction towards zero."
    yield "A wrong model can cause larger errors."


def _in_full(task: Assimilation, result: Result) -> Iterator[str]:
    record = result.record
    yield _settings(task, f"Set {record['label']}" * bool(record["label"]), record["lam"])
    if task.estimated and record["converged"]:
        yield f"The estimate converged after {record['evaluations']} evaluations."
    if (test := record["misfit_test"]) and not test["too_large"]:
        yield f"The misfit agrees with the noise ({_chi_squared(test)})."
    yield from (f"! {printable(remark)}" for remark in remarks(record))

    spreads = {"noise std": "std", "posterior std": "posterior_std"}
    spreads = {title: key for title, key in spreads.items() if record[key]}
    values = [["", "value", *spreads, "reduction bound" * bool(record["outputs"])]]
    for keys, name in task.quantities.items():
        bound = record["output_bounds"][keys[1]] if keys[0] == "outputs" else None
        deviations = [_number(entry(record[key], keys), 3) for key in spreads.values()]
        shown = "" if bound is None else _number(bound, 2)
        values.append([printable(name), _number(entry(record, keys), 6), *deviations, shown])
    norms = [["", "norm", "reduction bound"]] + [
        [part, _number(norm, 6), _number(record["bounds"][part], 2)]
        for part, norm in record["norms"].items()
    ]
    sensors = [["sensor", "measured", "fitted", "difference"]]
    assert result.measured is not None
    for name, measured, fitted in zip(
        task.rom.sensors.names, result.measured, record["readings"], strict=True
    ):
        cells = [_number(measured, 6), _number(fitted, 6), _number(measured - fitted, 3)]
        sensors.append(
            [printable(name), *(["failed", cells[1], "-"] if name in record["failed"] else cells)]
        )
    for table in (values, norms, sensors):
        if len(table) > 1:
            yield from ("", *aligned(table))
    yield from ("", *_legend(task, [*spreads, "reduction bound"]))


def _settings(task: Assimilation, title: str, lam: float | None) -> str:
    weight = "λ chosen for each set" if lam is None else f"λ = {lam:g}"
    weight += " (chosen)" * (lam is not None and task.lam == "auto")
    return printable(", ".join(filter(None, [title, numbers(task.mu), weight])))


class _Column(NamedTuple):
    title: str
    keys: Keys
    digits: int

    @property
    def width(self) -> int:
        return max(len(self.title), self.digits + 6)


def _columns(task: Assimilation) -> Iterator[_Column]:
    quantities = task.quantities
    count = sum(keys[0] == "correction" for keys in quantities)
    is_summed_up = not 0 < count <= _MOST_COEFFICIENTS
    if task.lam == "auto":
        yield _Column("lam", ("lam",), 3)
    for keys, name in quantities.items():
        if keys[0] != "correction" or not is_summed_up:
            yield _Column(printable(name), keys, 6)
            if task.has_noise:
                yield _Column("noise std", ("std", *keys), 3)
            if keys[0] == "outputs":
                yield _Column("red. bound", ("output_bounds", keys[1]), 2)
    if is_summed_up:
        yield _Column("correction norm", ("norms", "correction"), 6)
    yield _Column("misfit", ("norms", "misfit"), 3)
    yield _Column("state red. bound", ("bounds", "state"), 2)


def _series(task: Assimilation, records: Iterable[Record], label_width: int) -> Iterator[str]:
    columns = list(_columns(task))
    label_width = label_width and min(max(label_width, 8), 40)

    def line(row: object, label: str, cells: Iterable[str], remark: str) -> str:
        return "  ".join([f"{row:>6}", label.ljust(label_width), *cells, remark]).rstrip()

    yield _settings(task, "", None if task.lam == "auto" else task.lam)
    yield line("row", "label" * bool(label_width), (c.title.rjust(c.width) for c in columns), "")
    for record in records:
        if "error" in record:
            cells, remark = [], f"NOT USED: {record['error']}"
        else:
            cells = [f"{entry(record, c.keys):{c.width}.{c.digits}g}" for c in columns]
            remark = "; ".join(remarks(record))
        yield line(record["line"], printable(record["label"]), cells, printable(remark))
    yield from ("", *_legend(task, ["noise std"] * task.has_noise + ["reduction bound"]))
