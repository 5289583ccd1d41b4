"""What every solution has, whether it comes from the truth or from the reduced model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.text import describe, numbers
from .estimation import Search
from .fit import Fit
from .metric import Data
from .uncertainty import Deviations, MisfitTest, misfit_test

if TYPE_CHECKING:
    from .assimilator import Problem

_CHOSEN = " (chosen: error bars leave out how far it pulls the correction towards zero)"


class Norms(NamedTuple):
    """A number for each part of a solution: norms, or bounds on the norms of its errors.

    The correction is measured in U, state and adjoint in Y, and the misfit in Y or, with
    ``noise``, in standard deviations. For many sets of readings each field is an array.
    """

    correction: Any
    state: Any
    misfit: Any
    adjoint: Any

    def __str__(self) -> str:
        return numbers(self._asdict(), 3)


class Solution:
    """A 3D-VAR solution.

    Attributes:
        lam: The regularisation parameter λ, as given or as chosen.
        correction: The coefficients of the correction's expressions, or a Function.
        readings: What the sensors read on the estimated state, failed ones included.
        outputs: The named outputs on the estimated state.
        norms: The norms of correction, state, misfit and adjoint.
    """

    correction: Any
    readings: Any
    outputs: Any
    norms: Any
    _is_local = False  # whether one rank alone can compute all of it

    def __init__(
        self, problem: "Problem[Any]", data: Data, mu: Array, lam: float, search: Search
    ) -> None:
        self._problem, self._data, self._search = problem, data, search
        self._mu, self.lam = mu, lam

    @property
    def mu(self) -> dict[str, float]:
        """The parameters, as given or as estimated."""
        return self._problem.parameters.named(self._mu)

    @property
    def failed(self) -> list[str]:
        """The sensors whose reading was NaN."""
        names = self._problem.sensors.names
        return [names[index] for index in np.flatnonzero(~self._data.metric.working)]

    @cached_property
    def beta_T(self) -> float:
        """The inf-sup constant β_T of the sensors that work."""
        return self._fit.response.observability(self._data.metric).beta_T

    @property
    def evaluations(self) -> int:
        """At how many parameters the model was factorised."""
        return self._search.evaluations

    @property
    def converged(self) -> bool:
        """Whether the search for the parameters converged."""
        return self._search.converged

    @property
    def on_edge(self) -> list[str]:
        """The estimated parameters that sit at a limit of their range."""
        return list(self._search.on_edge)

    @property
    def undetermined(self) -> list[str]:
        """The estimated parameters that the data cannot determine."""
        return list(self._search.undetermined)

    @cached_property
    def std(self) -> Deviations:
        """The scatter that the noise causes, over repeated measurements. Needs ``noise``."""
        self._require_noise("std")
        return Deviations(self, posterior=False)

    @cached_property
    def posterior_std(self) -> Deviations:
        """The Bayesian posterior's spread, for a prior variance λ of u. Needs ``noise``."""
        self._require_noise("posterior_std")
        return Deviations(self, posterior=True)

    @cached_property
    def misfit_test(self) -> MisfitTest:
        """Whether the misfit is too large for the noise, and why. Needs ``noise``."""
        self._require_noise("misfit_test")
        return misfit_test(self)

    @cached_property
    def _fit(self) -> Fit:
        return Fit(self._problem._respond(self._mu), self._data.metric, self.lam)

    def _require_noise(self, what: str) -> None:
        if not self._data.metric.has_noise:
            raise ValueError(f"{what} needs the noise level: pass noise= to solve or estimate.")

    def _summary(self) -> dict[str, str]:
        """Lines to print. None may communicate, since often one rank alone prints."""
        is_array = isinstance(self.correction, np.ndarray)
        is_biased = self._search.chose_lam and self._data.metric.has_noise
        lines = {
            "parameters": numbers(self.mu),
            "lam": f"{self.lam:g}" + _CHOSEN * is_biased,
            "correction": numbers(self.correction) if is_array else "a Function",
            "outputs": numbers(self.outputs),
            "norms": str(self.norms),
        }
        if self.failed:
            lines["failed sensors"] = f"{', '.join(self.failed)} (β_T = {self.beta_T:.3g} remains)"
        if self._search.free:
            verdict = "converged" if self.converged else "NOT CONVERGED"
            lines["estimate"] = f"{verdict} after {self.evaluations} evaluations"
            lines["on the edge"] = ", ".join(self.on_edge)
            lines["undetermined"] = ", ".join(self.undetermined)
        if self._data.metric.has_noise and (test := self.misfit_test).too_large:
            lines["misfit"] = str(test)
        return lines

    def __repr__(self) -> str:
        return describe(type(self).__name__, self._summary())
