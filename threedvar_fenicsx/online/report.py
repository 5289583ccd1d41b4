"""What the offline phase reached."""

from dataclasses import dataclass

from ..core.text import describe, numbers


@dataclass(frozen=True, repr=False)
class Report:
    """How good the reduced spaces are.

    Attributes:
        tol: The relative tolerance that was asked for.
        errors: For each space, the largest relative error bound on parameters that the greedy
            had not seen.
        shortfall: Why a greedy stopped above ``tol``, or None.
        caveat: Why the bounds are not certified, or None.
        waste: Why the reduction does not pay, or None.
        coverage: Where U_R is a part of U: for each field the share of its prior variance that U_R
            causes, and the mean variance per node and unit λ that is left; at the box's centre.
    """

    tol: float
    errors: dict[str, float]
    shortfall: str | None = None
    caveat: str | None = None
    waste: str | None = None
    coverage: dict[str, tuple[float, float]] | None = None

    @property
    def reached(self) -> float:
        """The largest of the errors."""
        return max(self.errors.values())

    def summary(self) -> dict[str, str]:
        return {
            "tolerance": f"{self.tol:g}; on fresh parameters: {numbers(self.errors, 2)}",
            "NOT REACHED": self.shortfall or "",
            "NOT CERTIFIED": self.caveat or "",
            "does not pay": self.waste or "",
        }

    def __repr__(self) -> str:
        return describe("Report", self.summary())


@dataclass(frozen=True, repr=False)
class PlacementReport:
    """How the sensors were placed.

    Attributes:
        chosen: The library index of each sensor that was added, in order.
        history: The least reduced β_T over the training set, with 1, 2, … sensors.
        pair_history: The same for pairs of parameters; empty unless they were asked for.
        beta_T_lb: A rigorous lower bound on the finite-element β_T over the training set, on U_R.
        reached: Whether the target was met.
    """

    chosen: list[int]
    history: list[float]
    pair_history: list[float]
    beta_T_lb: float
    reached: bool

    @property
    def beta(self) -> float:
        """The β that was reached: for pairs, if they were asked for."""
        return (self.pair_history or self.history)[-1]

    def summary(self) -> dict[str, str]:
        text = f"β_T ≥ {self.history[-1]:.4g} (truth: ≥ {self.beta_T_lb:.4g})"
        if self.pair_history:
            text += f", for pairs ≥ {self.beta:.4g}"
        return {"placement": text + ("" if self.reached else "; TARGET NOT REACHED")}

    def __repr__(self) -> str:
        return describe(f"PlacementReport for {len(self.history)} sensors", self.summary())
