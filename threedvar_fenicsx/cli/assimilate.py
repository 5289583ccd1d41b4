"""``threedvar assimilate``: a table of readings in, results out."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from ..core.greedy import progress
from ..inference.regularisation import checked_lam
from ..loading import load
from ..tables.readings import read_readings
from . import console
from .assimilation import Assimilation, Result
from .noise import noise_files, read_noise
from .options import check_outputs, named_values
from .result_files import csv_writer, vtu_names, vtu_writer
from .result_text import text_lines
from .strict_json import json_list

_PRINT_INTERVAL = 0.5  # seconds
_PRINT_LINES = 1000


@dataclass
class _Tally:
    """What the exit code and the closing messages need."""

    used: int = 0
    bad: int = 0
    first_error: str = ""
    not_converged: int = 0
    too_large: int = 0
    caveat: str | None = None

    def add(self, result: Result) -> None:
        record = result.record
        if "error" in record:
            self.bad += 1
            self.first_error = self.first_error or record["error"]
            return
        self.used += 1
        self.not_converged += not record["converged"]
        self.too_large += bool(record["misfit_test"] and record["misfit_test"]["too_large"])
        self.caveat = self.caveat or record["caveat"]

    def warnings(self) -> Iterator[str]:
        def share(count: int) -> str:
            return f" in {count} of {self.used} sets" * (self.used > 1)

        if self.bad:
            rows = f"{self.bad} rows could not be used. The first:"
            yield f"{rows if self.bad > 1 else 'One row could not be used.'} {self.first_error}"
        if self.not_converged:
            yield (
                f"The estimate did not converge{share(self.not_converged)}. Try --starts, fix "
                "some parameters with --mu, or give --lam a number."
            )
        if self.too_large:
            chance = " Chance alone does that to one set in 1,000." * (self.used >= 100)
            yield f"The misfit is too large for the stated noise{share(self.too_large)}.{chance}"
        if self.caveat:
            yield f"The bounds are not certified: {self.caveat}."


def run(arguments: Namespace) -> int:
    files = [arguments.csv, arguments.plot, *(vtu_names(arguments.vtu) if arguments.vtu else ())]
    check_outputs(files, [arguments.file, arguments.readings, *noise_files(arguments)])
    task, tally = _task(arguments), _Tally()
    with ExitStack() as stack:
        writers = [tally.add, *_writers(arguments, task, stack)]
        table = read_readings(
            arguments.readings,
            task.rom.sensors.names,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            sheet=arguments.sheet,
        )
        _print(task, _written(task.results(table), writers), arguments, must_finish=any(files))
        for note in table.notes:
            console.say("note", f"{arguments.readings}: {note}")
        if not tally.used:
            which = f"None of the {tally.bad} rows could be used. " * (tally.bad > 1)
            raise ValueError(f"{arguments.readings}: {which}{tally.first_error}")
    for warning in tally.warnings():
        console.say("warning", warning)
    return console.INCOMPLETE if tally.bad or tally.not_converged else console.FINE


def _task(arguments: Namespace) -> Assimilation:
    """The options, checked now so that a mistake in them is not blamed on every row."""
    rom, mu = load(arguments.file), named_values("--mu", arguments.mu)
    box = rom.parameters
    search = {name: value for name in ("cost", "starts") if (value := getattr(arguments, name))}
    if search and not arguments.estimate:
        raise ValueError(f"--{next(iter(search))} goes with --estimate. Add that, or leave it out.")
    box.vector(box.named(box.centre) | mu)
    if not arguments.estimate and (missing := [name for name in box.names if name not in mu]):
        wanted = " ".join(f"--mu {name}=VALUE" for name in missing)
        raise ValueError(f"Give {wanted}, or --estimate. The model has: {box}.")
    lam, noise = checked_lam(arguments.lam), read_noise(arguments, rom.sensors.names)
    return Assimilation(rom, mu, lam or "auto", noise, search)


def _writers(
    arguments: Namespace, task: Assimilation, stack: ExitStack
) -> Iterator[Callable[[Result], None]]:
    """A function for each file, which takes the results. The stack completes them, CSV first."""
    if arguments.plot:
        try:
            from .plots import plot_writer
        except ImportError as error:
            raise ImportError(
                f"--plot needs matplotlib ({error}). Run pip install 'threedvar-fenicsx[plot]'."
            ) from error
        yield stack.enter_context(plot_writer(arguments.plot, task))
    if arguments.vtu:
        yield stack.enter_context(vtu_writer(arguments.vtu, task.rom))
    if arguments.csv:
        yield stack.enter_context(csv_writer(arguments.csv, task))


def _written(
    results: Iterable[Result], writers: list[Callable[[Result], None]]
) -> Iterator[Result]:
    for result in results:
        for write in writers:
            write(result)
        yield result


def _print(
    task: Assimilation, results: Iterator[Result], arguments: Namespace, must_finish: bool
) -> None:
    """Print the results in blocks, above a progress bar."""
    pending: list[str] = []

    def flush() -> None:
        try:
            print("".join(f"{line}\n" for line in pending), end="", flush=True)
        except BrokenPipeError:
            if not must_finish:
                raise
            console.discard_output()
        pending.clear()

    with progress("assimilating", show=True, unit="sets") as bar:
        counted = _written(results, [lambda _: bar.update()])
        lines = (
            json_list(r.record for r in counted) if arguments.json else text_lines(task, counted)
        )
        due = time.monotonic() + _PRINT_INTERVAL
        for line in lines:
            if not arguments.quiet:
                pending.append(line)
            if pending and (time.monotonic() > due or len(pending) >= _PRINT_LINES):
                bar.clear()
                flush()
                due = time.monotonic() + _PRINT_INTERVAL
    flush()
