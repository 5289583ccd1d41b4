"""The arrays of a reduced model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Array
from ..core.coefficients import Coefficients
from ..core.output_map import OutputMap
from ..core.parameters import ParameterBox
from .lower_bounds import Coercivity


@dataclass(frozen=True, eq=False)
class Projection:
    """The model in orthonormal bases of Y_R and U_R.

    The axes are: N for Y_R, M for U_R, L for the sensors, a, b and f for affine terms, T for the
    outputs' terms, and K and J for orthonormal bases of Riesz representatives in Y and in U. A
    ``residual`` array holds coordinates in these, so a dual norm is a Euclidean norm.

    With Dirichlet values, the terms −a_q(lift, ·) follow those of f. If a is symmetric,
    ``residual_transposed`` is empty (the axis t, otherwise as long as a).
    """

    box: ParameterBox
    theta_a: Coefficients
    theta_b: Coefficients
    theta_f: Coefficients
    output_map: OutputMap
    coercivity: Coercivity
    is_complete: bool  # whether U_R = U
    lift_norm: float
    lift_scale: float
    roundoff: float

    a: Annotated[Array, "aNN"]
    b: Annotated[Array, "bMN"]
    f: Annotated[Array, "fN"]
    sensors: Annotated[Array, "LN"]
    sensor_offsets: Annotated[Array, "L"]
    gram: Annotated[Array, "LL"]
    outputs: Annotated[Array, "TN"]
    output_offsets: Annotated[Array, "T"]
    output_norms: Annotated[Array, "T"]

    residual_a: Annotated[Array, "aNK"]
    residual_transposed: Annotated[Array, "tNK"]
    residual_b: Annotated[Array, "bMK"]
    residual_f: Annotated[Array, "fK"]
    residual_sensors: Annotated[Array, "LK"]
    residual_u: Annotated[Array, "bNJ"]  # b(·, ζ), less its part in U_R
    b_norms: Annotated[Array, "b"]
    b_norms_outside: Annotated[Array, "b"]  # on the complement of U_R

    # How far each term may be from the truth's, through round-off or interpolation.
    slack_a: Annotated[Array, "a"]
    slack_b: Annotated[Array, "b"]
    slack_f: Annotated[Array, "f"]

    @classmethod
    def axes(cls) -> dict[str, str]:
        """The axes of each array."""
        hints = cls.__annotations__.items()
        return {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}

    @cached_property
    def packed_a(self) -> Array:
        """Half of each symmetric term, in LAPACK's rectangular full packed format."""
        return np.array([lapack.dtrttf(term.T, uplo="L")[0] for term in self.a])

    def restricted(self, basis: Array) -> "Projection":
        """The model on the subspace of Y_R that has these orthonormal rows."""
        changed: dict[str, Any] = {}
        for name, axes in self.axes().items():
            array = getattr(self, name)
            for axis in (index for index, letter in enumerate(axes) if letter == "N"):
                array = np.moveaxis(np.tensordot(basis, array, (1, axis)), 0, axis)
            changed[name] = np.ascontiguousarray(array)
        return replace(self, **changed)

    def compressed(self) -> "Projection":
        """The same model, with only as many Riesz coordinates as its terms need."""
        arrays = {n: getattr(self, n) for n, axes in self.axes().items() if axes.endswith("K")}
        rows = np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays.values()])
        if len(rows) >= rows.shape[1]:
            return self
        rotation = np.linalg.qr(rows.T).Q
        return replace(self, **{name: array @ rotation for name, array in arrays.items()})


def combine(theta: Array, terms: Array) -> Array:
    """Σ θ_q terms[q]."""
    return theta.dot(terms.reshape(len(terms), -1)).reshape(terms.shape[1:])
