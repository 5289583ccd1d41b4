"""Finding out whether the finite-element stack is there."""

from importlib import import_module


def require_fenicsx() -> None:
    """Import the stack, MPI first, or say what is missing and how to get it."""
    for module in ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"):
        try:
            import_module(module)
        except ImportError as error:
            raise ImportError(
                f"Building a model needs DOLFINx 0.11 with PETSc, SLEPc and MPI, but {module} "
                f"cannot be imported ({error}). On Linux x86-64, run pip install "
                "'threedvar-fenicsx[wheels]'; elsewhere use conda with environment.yml, or Docker."
            ) from error
