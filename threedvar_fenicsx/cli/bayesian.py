"""``threedvar assimilate --posterior``: the Bayesian answer for each set of readings."""

import csv
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..core.errors import AccuracyWarning
from ..core.files import atomic_write
from ..core.text import describe
from ..inference.bayes.plan import given_lam
from ..inference.bayes.posterior import Posterior, Statistic
from ..loading import load
from ..tables.headings import spreadsheet_text
from ..tables.live_file import STANDARD_INPUT
from . import console
from .assimilation import Assimilation
from .noise_options import read_noise
from .options import named_values, number_in
from .records import ResultRecord
from .series_options import is_series, tracking
from .series_records import plain
from .strict_json import to_json
from .table_options import NoteTeller, open_readings

_LEVELS = 0.025, 0.975


def run(arguments: Namespace) -> int:
    """Files are written at the end, so that a run that fails leaves none."""
    rom, fixed = load(arguments.file), named_values("--mu", arguments.mu)
    rom.parameters.vector(rom.parameters.named(rom.parameters.centre) | fixed)
    if unsuited := [name for name in ("cost", "starts", "follow") if getattr(arguments, name)]:
        raise ValueError(f"--{unsuited[0]} does not go with --posterior. Leave it out.")
    lam = None if arguments.lam is None else given_lam(number_in(arguments.lam) or arguments.lam)
    noise = read_noise(arguments, rom.sensors)
    if is_series(arguments, rom, not arguments.steady, "Leave out --steady."):
        return _of_series(arguments, Assimilation(rom, fixed, lam or "evidence", noise, {}))
    known = {
        "noise": "unknown" if noise is None else noise,
        "lam": lam or "unknown",
        "fixed": fixed,
    }
    table = open_readings(arguments, rom.sensors, [])
    rows = list(table.entries())
    NoteTeller(table.path, table.notes).say_new()
    if len(rows) > 1 and (arguments.plot or arguments.vtu):
        raise ValueError(f"With --posterior, --plot and --vtu take one set, not {len(rows)}.")

    records, answer, status = [], None, console.FINE
    for row in rows:
        record: ResultRecord = {"line": row.line, "label": row.label}
        try:
            if row.values is None:
                raise ValueError(row.error)
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                answer = rom.posterior(row.values, seed=arguments.seed, **known)  # type: ignore[arg-type]
        except ValueError as error:
            if len(rows) == 1:
                raise
            console.say("warning", f"Row {row.line} could not be used. {error}")
            records.append(record | {"error": str(error)})
            status = console.INCOMPLETE
            continue
        records.append(record | plain(_record(answer), slice(None)))
        for message in answer.warnings:
            console.say("warning", f"Row {row.line}: {message}")
        if "SAMPLING FAILED" in (summary := answer.summary()):
            status = console.INCOMPLETE
        if not (arguments.json or arguments.quiet):
            title = f"Set {row.label or row.line}: posterior, with 95% intervals"
            print(describe(console.printable(title), summary), flush=True)
    if answer is None:
        source = "standard input" if arguments.readings == STANDARD_INPUT else table.path
        raise ValueError(f"None of the rows of {source} could be used.")

    if arguments.vtu:
        rom.write_vtu(arguments.vtu, answer)
    _write(arguments, answer, records)
    return status


def _of_series(arguments: Namespace, given: Assimilation) -> int:
    """One posterior for all rows, with a record for each."""
    if arguments.vtu:
        raise ValueError("For a series, --vtu goes with --estimate and not with --posterior.")
    task = tracking(Namespace(**vars(arguments) | {"estimate": True}), given)
    table = open_readings(arguments, task.rom.sensors, task.signals)
    rows = list(table.entries())
    NoteTeller(table.path, table.notes).say_new()
    for row in rows:
        if row.values is None:
            console.say("warning", f"Row {row.line} could not be used. {row.error}")
    if not (usable := [row for row in rows if row.values is not None]):
        raise ValueError(f"None of the rows of {table.path} could be used.")
    readings, fixed, timeline = task.history(table, usable)
    answer = task.rom.posterior(
        readings,
        "unknown" if task.noise is None else task.noise,
        "unknown" if task.chooses_lam else float(task.lam),
        fixed,
        seed=arguments.seed,
        timeline=timeline,
    )
    summary, whole = answer.summary(), {"time": answer.times} | _record(answer)
    if not (arguments.json or arguments.quiet):
        print(describe("Time series: posterior, with 95% intervals", summary), flush=True)
    found = (plain(whole, index) for index in range(len(usable)))
    records = [
        {"line": row.line, "label": row.label}
        | ({"error": row.error} if row.values is None else next(found))
        for row in rows
    ]
    _write(arguments, answer, records)
    is_whole = len(usable) == len(rows) and "SAMPLING FAILED" not in summary
    return console.FINE if is_whole else console.INCOMPLETE


def _write(arguments: Namespace, answer: Posterior, records: list[ResultRecord]) -> None:
    if arguments.plot:
        answer.plot(arguments.plot)
    if arguments.csv:
        _write_csv(arguments.csv, records)
    if arguments.json:
        print(to_json(records))


def _record(answer: Posterior) -> ResultRecord:
    low, high = answer.quantile(_LEVELS)
    checked = answer.leave_one_out
    return _parts(answer) | {
        "std": _parts(answer.std),
        "low": _parts(low),
        "high": _parts(high),
        "leave_one_out": {"rmse": checked.rmse, "inside": checked.inside},
        "outliers": ", ".join(checked.outliers),
        "residual_test": answer.residual_test._asdict(),
        "log_evidence": answer.log_evidence,
        "effective_samples": answer.effective_samples,
        "bound": answer.bound,
        "certified": answer.certified,
        "warnings": " ".join(answer.warnings),
    }


def _parts(statistic: Statistic) -> ResultRecord:
    """A correction that is a field is left to ``--vtu``."""
    listed = [] if statistic.findings.has_field else statistic.correction
    return {
        "mu": statistic.mu,
        "correction": listed,
        "outputs": statistic.outputs,
        "noise": np.asarray(statistic.noise).tolist(),
        "lam": statistic.lam,
        "readings": statistic.readings,
    }


def _cells(value: object, heading: str = "") -> Iterator[tuple[str, object]]:
    """Headings are the keys joined by dots, with lists counted from 1."""
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _cells(part, f"{heading}.{key}" if heading else str(key))
    else:
        yield heading, spreadsheet_text(value) if value and isinstance(value, str) else value


def _write_csv(path: Path, records: list[ResultRecord]) -> None:
    rows = [dict(_cells(record)) for record in records]
    headings = dict.fromkeys(heading for row in rows for heading in row if heading != "error")
    with atomic_write(path, "w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, [*headings, "error"], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
