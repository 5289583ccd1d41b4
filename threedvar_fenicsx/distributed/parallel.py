"""What keeps the ranks in step."""

import os
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import TracebackType

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from ..core.arrays import Array, Indices

# PETSc's communicator for each mesh that we have worked on, until that mesh is gone.
_watched: list[tuple[weakref.ref[object], PETSc.Comm]] = []


def total(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The sum of an array over all ranks."""
    sums = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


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


def require_same(comm: MPI.Comm, what: str, *values: ArrayLike) -> None:
    """Refuse arrays that differ between ranks, which would otherwise go separate ways."""
    mine = b"".join(np.asarray(value, dtype=float).tobytes() for value in values)
    if comm.size > 1 and not comm.allreduce(mine == comm.bcast(mine), op=MPI.LAND):
        raise ValueError(
            f"The {what} differ between the MPI ranks. Seed random numbers, or broadcast them."
        )


def free_with(mesh: object, matrix: PETSc.Mat) -> None:
    """See to it that the PETSc objects on a matrix's communicator go once the mesh has. Collective.

    In parallel, petsc4py only sets dead objects aside, until their communicator is cleaned. Each
    mesh has its own, so here we clean those of the earlier meshes that all ranks have dropped.
    """
    comm = matrix.getComm().tompi4py()
    if comm.size == 1:
        return
    peers = [e for e in _watched if comm.Compare(e[1].tompi4py()) in (MPI.IDENT, MPI.CONGRUENT)]
    holders = total(comm, [owner() is not None for owner, _ in peers])
    for entry, count in zip(peers, holders, strict=True):
        if count == 0:
            _watched[:] = [other for other in _watched if other is not entry]
            PETSc.garbage_cleanup(entry[1])
            entry[1].destroy()
    if not any(owner() is mesh for owner, _ in peers):
        _watched.append((weakref.ref(mesh), matrix.getComm().duplicate()))


def agreed[T: tuple[object, ...]](comm: MPI.Comm, check: Callable[[], T]) -> T:
    """The named tuple of arguments that ``check`` gives, if it gives the same on all ranks."""
    with collectively(comm):
        arguments = check()
    for name, value in zip(arguments._fields, arguments, strict=True):  # type: ignore[attr-defined]
        is_array = isinstance(value, np.ndarray)
        numbers = value if is_array else np.frombuffer(str(value).encode(), dtype=np.uint8)
        require_same(comm, name if name.endswith("s") else f"values of {name}", np.asarray(numbers))
    return arguments


@cache
def prepare_process() -> None:
    """Under ``mpirun``, keep BLAS off the other ranks' cores, and let one failure end the run."""
    if MPI.COMM_WORLD.size == 1:
        return
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
        threadpool_limits(1)
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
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
