"""Ending a build on all ranks when it fails on any."""

import time
import warnings
from collections.abc import Callable
from typing import Any

from . import console

_PATIENCE = 1.0  # seconds for the other ranks to meet the same error


def run_together(
    work: Callable[[], str], world: Any, abort: Callable[[int], None], debug: bool
) -> int:
    """Do collective work, and print its report or its error once. Returns the exit code."""
    if world.size == 1:
        print(work())
        return console.FINE
    # A communicator of its own, so that a failure cannot be taken for one of the work's messages.
    comm = world.Dup()
    if comm.rank:
        warnings.simplefilter("ignore")
    try:
        report = work()
    except (Exception, KeyboardInterrupt) as error:
        status = console.status_of(error)
        if not _all_arrive(comm):
            console.report(error, debug, f"On rank {comm.rank}: ")
            abort(status)
        if comm.rank == 0:
            console.report(error, debug)
        comm.Barrier()  # mpirun may end the rest as soon as one rank has left
        return status
    if comm.rank == 0:
        print(report)
    return console.FINE


def _all_arrive(comm: Any) -> bool:
    barrier, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    try:
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
    except KeyboardInterrupt:
        return False
    return True
