"""Solutions of the reduced model."""

import math
from functools import cached_property

import numpy as np

from ..core.arrays import Array, Function
from ..core.text import numbers
from ..inference.results import Norms, Solution
from ..inference.system import Setting
from .bounds import adjoint_scale
from .coordinates import Coordinates, ReducedFit
from .reduced_system import ReducedSystem

_LOOSE = 0.1  # of the state's norm; a larger bound says little
_LOOSE_BOUNDS = (
    "reduce with a lower tol; if that does not help, lower lam, or give the most precise sensor a "
    "noise nearer to that of the others"
)


class ReducedSolution(Solution):
    """A solution of the reduced model. What costs extra is computed on first use."""

    system: ReducedSystem

    def __init__(self, system: ReducedSystem, setting: Setting) -> None:
        super().__init__(system, setting)
        # No factorisation is kept here, so that stored solutions stay small.
        self.u = self._coordinates().u

    def __reduce__(self) -> tuple[object, ...]:
        fields = {name: vars(self).get(name) for name in ("state", "adjoint")}
        vectors = {name: x for name, x in fields.items() if isinstance(x, np.ndarray)}
        return ReducedSolution, (self.system, self.setting), vectors

    def _coordinates(self) -> Coordinates:
        return self.system.solve(self.setting)

    @property
    def fit(self) -> ReducedFit:
        return self.system.fit(self.setting)

    @cached_property
    def correction(self) -> Array | Function:  # type: ignore[override]
        """The coefficients of the correction's expressions, or a Function."""
        return self.system.as_correction(self.u.dot(self.system.contents.corrections.basis))

    @cached_property
    def state(self) -> Array | Function:
        """The state, once :meth:`ReducedModel.reconstruct` has set it."""
        raise AttributeError("A reduced solution has a state after rom.reconstruct(solution).")

    @cached_property
    def adjoint(self) -> Array | Function:
        """The adjoint, once :meth:`ReducedModel.reconstruct` has set it."""
        raise AttributeError("A reduced solution has an adjoint after rom.reconstruct(solution).")

    @cached_property
    def readings(self) -> Array:  # type: ignore[override]
        """What the sensors read on the estimated state."""
        return self._coordinates().readings()

    @cached_property
    def outputs(self) -> dict[str, float]:  # type: ignore[override]
        """The named outputs."""
        return self._by_output(self._coordinates().outputs())

    @cached_property
    def norms(self) -> Norms[float]:  # type: ignore[override]
        """The norms of correction, state, misfit and adjoint."""
        return self._coordinates().norms()

    @cached_property
    def bounds(self) -> Norms[float]:
        """Bounds on the distance to the finite-element solution for the same readings and μ."""
        return self._coordinates().bounds()

    @cached_property
    def paper_bounds(self) -> Norms[float]:
        """The paper's own bounds, which are never smaller, and infinite for ``lam=inf``."""
        return self._coordinates().paper_bounds()

    @cached_property
    def output_bounds(self) -> dict[str, float]:
        """Bounds on the distance of each output from its finite-element value."""
        return self._by_output(self._coordinates().output_bounds(self.bounds.state))

    @property
    def caveat(self) -> str | None:
        """Why the bounds are not certified, or None if they are."""
        if math.isfinite(self.bounds.state):
            return self.system.contents.report.caveat
        if not self.fit.response.constants.alpha > 0:
            return "no positive lower bound on the stability factor is known at these parameters"
        if self.lam == math.inf:
            return "lam=inf needs U_R = U, and sensors that provably see every correction"
        return "the readings are too large to compute with"

    @property
    def certified(self) -> bool:
        """Whether the bounds are finite and rigorous."""
        return self.caveat is None

    def summary(self) -> dict[str, str]:
        spreads = self.std.summary() if self.has_noise else {}
        is_loose = _LOOSE * self.norms.state < self.bounds.state < math.inf
        return super().summary() | {
            **{f"std of {part}": text for part, text in spreads.items()},
            "bounds": str(self.bounds),
            "output bounds": numbers(self.output_bounds, 3),
            "LOOSE BOUNDS": _LOOSE_BOUNDS if is_loose else "",
            "NOT CERTIFIED": self.caveat or "",
        }

    def _by_output(self, values: Array) -> dict[str, float]:
        return dict(zip(self.system.output_names, values.tolist(), strict=True))


def nodal_vectors(system: ReducedSystem, solution: ReducedSolution) -> dict[str, Array]:
    """The state and the adjoint of one of this system's solutions, as finite-element vectors."""
    is_reduced = isinstance(solution, ReducedSolution)
    if not is_reduced or solution.system.fingerprint != system.fingerprint:
        raise ValueError(
            "Expected one solution from this very model's solve or estimate, not a truth's or "
            "another model's. From a batch, take batch[i]."
        )
    field, coordinates = system.contents.state_field(), solution.system.solve(solution.setting)
    return {
        "state": coordinates.state() @ field.basis + coordinates.response.theta_g @ field.offsets,
        "adjoint": adjoint_scale(solution.lam) * coordinates.adjoint() @ field.basis,
    }
