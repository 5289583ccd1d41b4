"""The arrays of a reduced model."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from ..core.arrays import Array
from ..core.coefficients import Coefficients
from ..core.lifting import source_coefficients
from ..core.output_map import OutputMap
from ..core.parameters import ParameterBox
from ..inference.metric import NormBound, SensorNorms
from .galerkin import ReducedOperator, Thetas
from .least_residual import LeastResidualOperator
from .lower_bounds import Coercivity


@dataclass(frozen=True, eq=False)
class Projection:
    """The model in orthonormal bases of Y_R and U_R.

    The axes are: N for Y_R, M for U_R, L for the sensors, a, b and f for affine terms, T for the
    outputs' terms, and K and J for orthonormal bases of Riesz representatives in Y and in U. A
    ``residual`` array holds coordinates in these, so a dual norm is a Euclidean norm. The Dirichlet
    lifting has g terms, and the axis f goes on with their products with the terms of a.
    """

    box: ParameterBox
    theta_a: Coefficients
    theta_b: Coefficients
    theta_f: Coefficients
    theta_g: Coefficients
    output_map: OutputMap
    coercivity: Coercivity
    is_complete: bool  # whether U_R = U
    is_symmetric: bool
    is_coercive: bool  # if not, α is the inf-sup constant, and solutions minimise the residual
    has_adjoints: bool  # whether Y_R was built for the sensors' adjoints too
    roundoff: float

    a: Annotated[Array, "aNN"]
    b: Annotated[Array, "bMN"]
    f: Annotated[Array, "fN"]
    sensors: Annotated[Array, "LN"]
    sensor_offsets: Annotated[Array, "gL"]
    outputs: Annotated[Array, "TN"]
    output_offsets: Annotated[Array, "gT"]
    output_norms: Annotated[Array, "T"]
    lift_gram: Annotated[Array, "gg"]
    lift_scales: Annotated[Array, "g"]  # the sizes that round-off sees

    residual_a: Annotated[Array, "aNK"]
    residual_b: Annotated[Array, "bMK"]
    residual_f: Annotated[Array, "fK"]
    b_norms: Annotated[Array, "b"]
    b_norms_outside: Annotated[Array, "b"]  # on the complement of U_R

    # How far each term may be from the truth's, through round-off or interpolation.
    slack_a: Annotated[Array, "a"]
    slack_b: Annotated[Array, "b"]
    slack_f: Annotated[Array, "f"]

    # One of these two: see SensorNorms.
    gram: Annotated[Array | None, "LL"] = None
    sensor_scales: Annotated[Array | None, "L"] = None

    # Only with adjoints; the second only if a is not symmetric, the third only if U_R ≠ U.
    residual_sensors: Annotated[Array | None, "LK"] = None
    residual_transposed: Annotated[Array | None, "aNK"] = None
    residual_u: Annotated[Array | None, "bNJ"] = None  # b(·, ζ), less its part in U_R

    def __post_init__(self) -> None:
        needed = {
            "gram": self.sensor_scales is None,
            "residual_sensors": self.has_adjoints,
            "residual_transposed": self.has_adjoints and not self.is_symmetric,
            "residual_u": self.has_adjoints and not self.is_complete,
        }
        for name, is_needed in needed.items():
            if is_needed != (getattr(self, name) is not None):
                raise ValueError(f"no entry {name!r}" if is_needed else f"{name} is out of place")

    @classmethod
    def axes(cls) -> dict[str, str]:
        """The axes of each array."""
        hints = cls.__annotations__.items()
        return {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}

    def arrays(self) -> dict[str, Array]:
        """Those that this model has."""
        return {name: array for name in self.axes() if (array := getattr(self, name)) is not None}

    @cached_property
    def operator(self) -> ReducedOperator:
        kind = ReducedOperator if self.is_coercive else LeastResidualOperator
        return kind(*(getattr(self, field.name) for field in fields(ReducedOperator)))

    @property
    def sensor_norms(self) -> SensorNorms:
        if self.gram is not None:
            return self.gram
        assert self.sensor_scales is not None
        return NormBound(self.sensor_scales)

    def thetas(self, mu: Array) -> Thetas:
        """The coefficients at one parameter vector, or at each row."""
        a, f = self.theta_a(mu), self.theta_f(mu)
        if len(self.lift_scales):
            f = source_coefficients(f, self.theta_g(mu), a)
        return Thetas(mu, a, self.theta_b(mu), f)

    def slopes(self, mu: Array) -> Thetas:
        """Their derivatives at one parameter vector, with a row per parameter."""
        a, f = self.theta_a.jacobian(mu), self.theta_f.jacobian(mu)
        if len(self.lift_scales):
            by_g = source_coefficients(0 * f, self.theta_g.jacobian(mu), self.theta_a(mu))
            f = source_coefficients(f, self.theta_g(mu), a) + by_g
        return Thetas(mu, a, self.theta_b.jacobian(mu), f)

    def restricted(self, basis: Array) -> "Projection":
        """The model on the subspace of Y_R that has these orthonormal rows."""
        changed: dict[str, Any] = {}
        for name, array in self.arrays().items():
            for axis in (index for index, letter in enumerate(self.axes()[name]) if letter == "N"):
                array = np.moveaxis(np.tensordot(basis, array, (1, axis)), 0, axis)
            changed[name] = np.ascontiguousarray(array)
        return replace(self, **changed)

    def compressed(self) -> "Projection":
        """The same model, with only as many Riesz coordinates as its terms need."""
        arrays = {name: x for name, x in self.arrays().items() if self.axes()[name].endswith("K")}
        rows = np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays.values()])
        if len(rows) >= rows.shape[1]:
            return self
        rotation = np.linalg.qr(rows.T).Q
        rotated: dict[str, Any] = {name: array @ rotation for name, array in arrays.items()}
        return replace(self, **rotated)
