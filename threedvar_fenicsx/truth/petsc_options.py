"""Handing options to PETSc, without leaving any in its global database."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

type Options = Mapping[str, object]

_prefixes = (f"threedvar{count}_" for count in itertools.count())


def without_dashes(options: Options) -> dict[str, object]:
    """The options under their bare names."""
    return {key.lstrip("-"): value for key, value in options.items()}


class Configuration:
    """The user's options over our defaults, under a prefix of their own."""

    def __init__(self, defaults: Options, given: Options) -> None:
        self.prefix = next(_prefixes)
        self.options = dict(defaults) | without_dashes(given)
        self._unread = list(without_dashes(given))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let PETSc see the options within this block."""
        database = PETSc.Options(self.prefix)
        try:
            for key, value in self.options.items():
                database[key] = value
            yield
            self._unread = [k for k in self._unread if not PETSc.Options().used(self.prefix + k)]
        except PETSc.Error as error:
            detail = str(error).strip().splitlines()[-1]
            raise ValueError(f"PETSc refused the solver: {detail}. Check petsc_options.") from error
        finally:
            for key in self.options:
                del database[key]

    def warn_of_unread(self, comm: MPI.Comm) -> None:
        """Name, once, the user's options that no rank has read so far."""
        by_rank, self._unread = comm.allgather(self._unread), []
        if unread := [key for key in by_rank[0] if all(key in keys for keys in by_rank)]:
            warnings.warn(
                f"PETSc never read these petsc_options: {', '.join(unread)}. Check their spelling, "
                "and that they belong to the solver in use. With method='fieldsplit', those for "
                "the model's matrix start with fieldsplit_y_, which is left out here.",
                stacklevel=2,
            )
