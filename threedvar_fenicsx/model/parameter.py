"""Parameters, as they appear in UFL forms."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, default_scalar_type, fem, mesh
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from ..core.arrays import Array
from ..core.parameters import ParameterBox, Range
from ..distributed.parallel import collectively

_USAGE = "A parameter takes a mesh and a name: Parameter(mesh, 'k', 1, 2)."


class _Value(cpp.fem.Constant_float64):
    """The compiled half of a Parameter: all that ``fem.dirichletbc`` keeps of its value."""

    parameter: "Parameter"


class Parameter(fem.Constant):
    """An uncertain number: a DOLFINx Constant with a name and a range.

    Its ``value`` starts at the centre of the range. The package neither reads nor changes it.

    Args:
        domain: The mesh.
        name: The key of this parameter in ``mu``.
        low: The smallest admissible value.
        high: The largest.
        log: Whether to sample and search in log scale, which suits a range of several decades.

    >>> k = Parameter(mesh.create_unit_interval(MPI.COMM_WORLD, 8), "k", 0.1, 10, log=True)
    >>> k.range
    Range(name='k', low=0.1, high=10.0, log=True)
    """

    def __init__(
        self, domain: mesh.Mesh, name: str, low: float, high: float, log: bool = False
    ) -> None:
        require_real_scalars()
        if not isinstance(domain, mesh.Mesh | ufl.Mesh):
            raise ValueError(_USAGE)
        with collectively(domain.comm if isinstance(domain, mesh.Mesh) else MPI.COMM_SELF):
            self.range = _checked_range(name, low, high, log)
        self.name = name
        super().__init__(domain, ParameterBox([self.range]).centre[0])
        self._cpp_object = _Value(self.value)
        self._cpp_object.parameter = self

    def __str__(self) -> str:
        return self.name

    def __float__(self) -> float:
        warnings.warn(
            f"Parameter {self.name} is turned into a number, which does not vary with it. In a "
            "form use UFL's functions, such as ufl.exp in place of math.exp.",
            stacklevel=2,
        )
        return super().__float__()


def _checked_range(name: str, low: float, high: float, log: bool) -> Range:
    if not isinstance(name, str):
        raise ValueError(_USAGE)
    if not name.strip():
        raise ValueError(f"A parameter needs a name, as in Parameter(mesh, 'k', 1, 2): {name!r}")
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"The range [{low}, {high}] of parameter {name} must be finite, with low < high. "
            "For a known value, use a number."
        )
    if log and low <= 0:
        raise ValueError(f"Parameter {name} has log=True, so its range must be positive.")
    return Range(name, float(low), float(high), bool(log))


class Weights(fem.Constant):
    """A Constant whose values change after a form is split, and so must stay in the form."""


def require_real_scalars() -> None:
    """Refuse a PETSc whose numbers are not real doubles."""
    if np.dtype(default_scalar_type) != np.float64:
        raise ValueError(
            f"This PETSc is built for {np.dtype(default_scalar_type)} numbers, but the method "
            "needs real ones in double precision, not complex. Use a real build (in the DOLFINx "
            "image: source dolfinx-real-mode)."
        )


def parameters_in(*expressions: Expr | ufl.Form) -> list[Parameter]:
    """The parameters of some forms or expressions, in the order of their creation."""
    found = {c for e in expressions for c in extract_constants(e) if isinstance(c, Parameter)}
    ordered = sorted(found, key=lambda parameter: parameter.count())
    names = [parameter.name for parameter in ordered]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two different parameters are named {twice[0]!r}. Rename or reuse one.")
    return ordered


def refuse_parameters(
    expression: Expr | ufl.Form, what: str, cure: str = "Use a number there."
) -> None:
    """Refuse an expression that has to be the same for all parameters, and is not."""
    if found := parameters_in(expression):
        raise ValueError(
            f"{what} must not depend on a parameter, but holds {found[0].name}. {cure}"
        )


def parameter_behind(bc: fem.DirichletBC) -> Parameter | None:
    """The Parameter that was given as the condition's value, if one was."""
    return bc.g.parameter if isinstance(bc.g, _Value) else None


@contextmanager
def assigned(parameters: Sequence[Parameter], mu: Array) -> Iterator[None]:
    """Give the parameters the values ``mu`` for the length of the block."""
    before = [float(parameter.value) for parameter in parameters]
    try:
        for parameter, value in zip(parameters, mu, strict=True):
            parameter.value = value
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.value = value
