"""The entry point of the command ``threedvar``."""

import sys
from collections.abc import Sequence
from importlib import import_module

from . import console
from .command_parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    debug = False
    with console.prepared():
        try:
            arguments = parse(sys.argv[1:] if argv is None else argv)
            if arguments is None:
                status = console.FINE
            else:
                debug = arguments.debug
                # Imported only now, so that --help is quick and only `build` starts MPI.
                status = import_module(f".{arguments.command}", __package__).run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            console.discard_output()
            return console.FINE
        except (Exception, KeyboardInterrupt) as error:
            console.report(error, debug)
            return console.status_of(error)
    return status
