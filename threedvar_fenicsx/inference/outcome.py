"""What a solution tells of the search behind it, be it for one set of readings or for a series."""

from abc import ABC, abstractmethod

import numpy as np

from ..core.parameters import ParameterBox
from ..core.text import numbers
from .system import Search


class Outcome(ABC):
    """How the parameters came about."""

    @property
    @abstractmethod
    def _search(self) -> Search: ...

    @property
    @abstractmethod
    def _box(self) -> ParameterBox: ...

    @property
    @abstractmethod
    def has_noise(self) -> bool: ...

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

    @property
    def alternatives(self) -> list[dict[str, float]]:
        """The parameters at other minima that fit about as well as the estimate."""
        return [self._box.named(np.array(mu)) for mu in self._search.rivals]

    @property
    def estimated_noise(self) -> float | None:
        """The noise level that the evidence found, where none was given."""
        return self._search.noise

    def _require_noise(self, what: str) -> None:
        if not self.has_noise:
            raise ValueError(f"{what} needs the noise level: pass noise= to solve or estimate.")

    def _search_lines(self) -> dict[str, str]:
        if not self._search.free and self.converged:
            return {}
        verdict = "converged" if self.converged else "NOT CONVERGED"
        others = (f"{numbers(mu)} fits about as well" for mu in self.alternatives)
        return {
            "estimate": f"{verdict} after {self.evaluations} evaluations",
            "on the edge": ", ".join(self.on_edge),
            "undetermined": ", ".join(self.undetermined),
            "SECOND MINIMUM": "; ".join(others),
        }
