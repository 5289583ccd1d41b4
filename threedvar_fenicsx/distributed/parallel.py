"""What keeps the ranks in step."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.arrays import Array, Indices


def total(comm: MPI.Comm, values: Any) -> Array:
    """The sum of an array over all ranks."""
    values = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block itself must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    errors = [e for e in comm.allgather(error) if e is not None]
    if errors:
        raise error or errors[0]


def require_same(comm: MPI.Comm, what: str, *values: Any) -> None:
    """Refuse arrays that differ between ranks, which would otherwise go separate ways."""
    mine = b"".join(np.asarray(value, dtype=float).tobytes() for value in values)
    if comm.size > 1 and not comm.allreduce(mine == comm.bcast(mine), op=MPI.LAND):
        raise ValueError(
            f"The {what} differ between the MPI ranks. Seed random numbers, or broadcast them."
        )


@cache
def prepare_process() -> None:
    """Under ``mpirun``, keep BLAS off the other ranks' cores, and let one failure end the run."""
    if MPI.COMM_WORLD.size == 1:
        return
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
        threadpool_limits(1)
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        report(*exception)
        abort(1)

    sys.excepthook = report_and_abort


def abort(status: int) -> None:
    """End all ranks, once what this one has printed has had time to reach ``mpirun``."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.3)
    MPI.COMM_WORLD.Abort(status)


def shared(comm: MPI.Comm, work: Callable[[Indices], Array]) -> Callable[[Indices], Array]:
    """``work``, which gives a number per index, with each index left to one rank."""
    if comm.size == 1:
        return work

    def in_parallel(indices: Indices) -> Array:
        result, mine = np.zeros(len(indices)), indices % comm.size == comm.rank
        with collectively(comm):
            if mine.any():
                result[mine] = work(indices[mine])
        return total(comm, result)

    return in_parallel
