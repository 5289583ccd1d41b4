"""Exit codes, one-line messages, and output that suits any terminal or pipe."""

import codecs
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import ConvergenceError
from ..core.text import spelled

FINE, INCOMPLETE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return spelled(error.object[error.start]), error.start + 1


@contextmanager
def prepared() -> Iterator[None]:
    """Spell out what the console cannot encode, and show each warning as one line."""
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell-out")

    def show(message: Warning | str, *_: object, **__: object) -> None:
        say("warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def printable(text: str) -> str:
    """Text on one line, without the control codes that a terminal would act on."""
    line = " ".join(text.split())
    return line if line.isprintable() else "".join(s if s.isprintable() else "?" for s in line)


def say(kind: str, text: str) -> None:
    """Write one line to standard error."""
    with suppress(BrokenPipeError):
        sys.stderr.write(f"threedvar: {kind}: {printable(text)}\n")


def report(error: BaseException, debug: bool, origin: str = "") -> None:
    """Say what went wrong, after the traceback if that was asked for."""
    if debug:
        traceback.print_exception(error)
    if isinstance(error, KeyboardInterrupt):
        text = "Interrupted."
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    elif isinstance(error, ValueError | ImportError | ConvergenceError):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}" + ("" if debug else " (--debug shows where)")
    say("error", origin + text)


def status_of(error: BaseException) -> int:
    return INTERRUPTED if isinstance(error, KeyboardInterrupt) else BAD_INPUT


def discard_output() -> None:
    """Once the reader of a pipe has left, keep further writes, and Python's last, from failing."""
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """An indented table, with names to the left and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]
