"""NumPy functions as PETSc operators."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..core.arrays import Array
from ..distributed.space import Space


class Action:
    """A PETSc shell matrix or preconditioner that calls a function of NumPy arrays."""

    def __init__(self, function: Callable[[Array], Array] = np.zeros_like) -> None:
        self.function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r)

    apply = mult

    def multAdd(self, _: object, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec) -> None:
        result = y.array_r + self.function(x.array_r)
        z.array_w[:] = result

    def matrix(self, target: Space, source: Space) -> PETSc.Mat:
        sizes = target.product.getSizes()[0], source.product.getSizes()[0]
        return PETSc.Mat().createPython(sizes, self, comm=target.comm).setUp()

    def precondition(self, ksp: PETSc.KSP) -> None:
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise what an action raised, be it Ctrl-C, and not the error that PETSc wraps around it."""
    try:
        yield
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None
