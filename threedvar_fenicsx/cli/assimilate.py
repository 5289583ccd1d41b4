"""``threedvar assimilate``: a table of readings in, results out."""

import gc
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ..core.greedy import progress
from ..inference.regularisation import checked_lam
from ..loading import load
from ..tables.live_file import STANDARD_INPUT
from ..tables.reader import TableReader
from . import bayesian, console
from .assimilation import Assimilation, Result, Writer
from .noise_options import noise_files, read_noise
from .options import check_outputs, named_values
from .result_files import csv_writer, pvd_writer, vtu_names, vtu_writer
from .result_text import text_lines
from .series_options import is_series, tracking
from .series_text import series_lines
from .strict_json import json_list
from .table_options import NoteTeller, open_readings
from .tracking import Tracking

# A file's results are printed in blocks, which is faster and lets the progress bar be seen.
_PRINT_SECONDS, _PRINT_LINES = 0.5, 1000
_SETS_FOR_CHANCE = 100  # from here on, a false alarm of the misfit test is worth a mention
# More than a chunk of results has. Searching them for cycles would cost a tenth of the time.
_OBJECTS_PER_COLLECTION = 50_000
_PLOT_FORMATS = ("png", "pdf", "svg")


@dataclass
class _Tally:
    """What the exit code and the closing messages need."""

    in_time: bool
    used: int = 0
    bad: int = 0
    first_error: str = ""
    not_converged: int = 0
    too_large: int = 0
    worse_than_mean: int = 0
    caveat: str | None = None
    is_interrupted: bool = False

    def add(self, result: Result) -> None:
        record = result.record
        if "error" in record:
            self.bad += 1
            self.first_error = self.first_error or record["error"]
            return
        self.used += 1
        self.not_converged += not record.get("converged", True)
        self.too_large += bool(record.get("misfit_test") and record["misfit_test"]["too_large"])
        self.worse_than_mean += record.get("worse_than_mean", False)
        self.caveat = self.caveat or record.get("caveat")

    def until_interrupted(self, results: Iterable[Result]) -> Iterator[Result]:
        """The results, which end in good order at Ctrl-C."""
        try:
            yield from results
        except KeyboardInterrupt:
            self.is_interrupted = True

    def warnings(self) -> Iterator[str]:
        def share(count: int) -> str:
            return f" in {count} of {self.used} sets" if self.used > 1 and not self.in_time else ""

        if self.bad:
            rows = f"{self.bad} rows could not be used. The first:"
            yield f"{rows if self.bad > 1 else 'One row could not be used.'} {self.first_error}"
        if self.not_converged:
            yield (
                f"The estimate did not converge{share(self.not_converged)}. Try --starts, fix "
                "some parameters with --mu, or give --lam a number."
            )
        if self.too_large:
            text = f"The misfit is too large for the stated noise{share(self.too_large)}."
            chance = "Chance alone does that to one set in 1,000."
            are_many = self.used >= _SETS_FOR_CHANCE and not self.in_time
            yield f"{text} {chance}" if are_many else text
        if self.worse_than_mean:
            yield f"The fit is worse than the readings' own mean{share(self.worse_than_mean)}."
        if self.caveat:
            yield f"The bounds are not certified: {self.caveat}."


def run(arguments: Namespace) -> int:
    if arguments.posterior:
        _checked_outputs(arguments, in_time=False)
        return bayesian.run(arguments)
    if arguments.lam is None:
        raise ValueError("The following option is required: --lam, unless you give --posterior.")
    task = _task(arguments)
    files, tally = _checked_outputs(arguments, task.in_time), _Tally(task.in_time)
    # A stream cannot be read again, so what it gave is kept however the run ends.
    is_stream = arguments.follow or arguments.readings == STANDARD_INPUT
    signals = task.signals if isinstance(task, Tracking) else []
    table = open_readings(arguments, task.rom.sensors, signals)
    notes = NoteTeller(table.path, table.notes)
    with ExitStack() as stack:
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        writers = [tally.add, *_writers(arguments, task, table, is_stream, stack)]
        if table.is_live:
            writers.append(lambda _: notes.say_new())
        try:
            results = _written(task.results(table), writers)
        finally:
            if task.in_time:  # a note may say why the series is refused
                notes.say_new()
        try:
            results = tally.until_interrupted(results) if is_stream else results
            _print(task, results, arguments, table.is_live, must_finish=any(files))
        except KeyboardInterrupt:
            if not is_stream:
                raise
            tally.is_interrupted = True
        notes.say_new()
        if not tally.used:
            if tally.is_interrupted:
                raise KeyboardInterrupt
            which = f"None of the {tally.bad} rows could be used. " if tally.bad > 1 else ""
            raise ValueError(f"{table.path}: {which}{tally.first_error}")
    for warning in tally.warnings():
        console.say("warning", warning)
    if tally.is_interrupted:
        console.say("note", f"Interrupted. The results so far are kept ({tally.used:,} in all).")
        return console.INTERRUPTED
    return console.INCOMPLETE if tally.bad or tally.not_converged else console.FINE


def _checked_outputs(arguments: Namespace, in_time: bool) -> list[Path | None]:
    if arguments.plot and arguments.plot.suffix.lower()[1:] not in _PLOT_FORMATS:
        raise ValueError(
            f"--plot writes {', '.join(_PLOT_FORMATS)}. End {arguments.plot} in one of them."
        )
    files = [arguments.csv, arguments.plot]
    if arguments.vtu:
        files += [arguments.vtu.with_suffix(".pvd")] if in_time else vtu_names(arguments.vtu)
    readings = "/dev/stdin" if arguments.readings == STANDARD_INPUT else arguments.readings
    tables = map(Path, [readings, *(text for text in arguments.column if "=" not in text)])
    check_outputs(files, [arguments.file, *tables, *noise_files(arguments)])
    return files


def _task(arguments: Namespace) -> Assimilation:
    """The options, checked now so that a mistake in them is not blamed on every row."""
    rom, mu = load(arguments.file), named_values("--mu", arguments.mu)
    box = rom.parameters
    search = {name: value for name in ("cost", "starts") if (value := getattr(arguments, name))}
    if search and not arguments.estimate:
        raise ValueError(f"--{next(iter(search))} goes with --estimate. Add that, or leave it out.")
    box.vector(box.named(box.centre) | mu)  # which refuses unknown names and values out of range
    lam, noise = checked_lam(arguments.lam), read_noise(arguments, rom.sensors)
    task = Assimilation(rom, mu, lam or arguments.lam, noise, search)
    if is_series(arguments, rom, not arguments.steady, "Leave out --steady."):
        return tracking(arguments, task)
    if not arguments.estimate and task.estimated:
        wanted = " ".join(f"--mu {name}=VALUE" for name in task.estimated)
        raise ValueError(f"Give {wanted}, or --estimate. The model has: {box}.")
    return task


def _writers(
    arguments: Namespace,
    task: Assimilation,
    table: TableReader,
    is_stream: bool,
    stack: ExitStack,
) -> Iterator[Writer]:
    """A function for each file, which takes the results. The stack completes them, CSV first."""
    if arguments.plot:
        try:
            from .plots import plot_writer
        except ImportError as error:
            raise ImportError(
                f"--plot needs matplotlib ({error}). Run pip install 'threedvar-fenicsx[plot]'."
            ) from error
        yield stack.enter_context(plot_writer(arguments.plot, task, table))
    if arguments.vtu:
        writer = pvd_writer if task.in_time else vtu_writer
        yield stack.enter_context(writer(arguments.vtu, task.rom))
    if arguments.csv:
        yield stack.enter_context(csv_writer(arguments.csv, task, is_stream))


def _written(results: Iterable[Result], writers: list[Writer]) -> Iterator[Result]:
    for result in results:
        for write in writers:
            write(result)
        yield result


def _print(
    task: Assimilation,
    results: Iterator[Result],
    arguments: Namespace,
    is_live: bool,
    must_finish: bool,
) -> None:
    """Print live results at once, and a file's in blocks above a progress bar."""
    pending: list[str] = []

    def flush() -> None:
        try:
            print("".join(f"{line}\n" for line in pending), end="", flush=True)
        except BrokenPipeError:
            if not must_finish:
                raise
            console.discard_output()
        pending.clear()

    with progress("assimilating", show=not is_live, unit="sets") as bar:
        counted = _written(results, [lambda _: bar.update()])
        if arguments.quiet:
            for _ in counted:
                pass
            return
        if arguments.json:
            lines = json_list((result.record for result in counted), is_live)
        elif isinstance(task, Tracking):
            lines = series_lines(task, counted)
        else:
            lines = text_lines(task, counted, is_live)
        due = time.monotonic() + _PRINT_SECONDS
        for line in lines:
            pending.append(line)
            if is_live or time.monotonic() > due or len(pending) >= _PRINT_LINES:
                bar.clear()
                flush()
                due = time.monotonic() + _PRINT_SECONDS
    flush()
