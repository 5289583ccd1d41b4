"""The numbers behind a posterior, each worked out on first use from the draws and the evidence."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from ...core.arrays import Array
from ..system import Coverage
from .diagnostics import LeaveOneOut, ResidualTest, leave_one_out, residual_test
from .drawing import Sampled, Weighted
from .evidence import Draws, Evidence, Normal, Part
from .marginals import Marginals, joined
from .plan import Plan

_OVERSAMPLING = 2  # resampled draws per effective one, so that resampling adds little error
_MOST_KEPT = 4_000_000  # draws times entries of a part that stay in memory


class Findings:
    """What follows from the sampled draws. A pickle leaves out a model that lives on a mesh."""

    def __init__(self, evidence: Evidence, plan: Plan, sampled: Sampled) -> None:
        self._evidence: Evidence | None = evidence
        self.plan, self.sampled, system = plan, sampled, evidence.system
        self.readings, self.noise = evidence.readings, evidence.noise
        self.in_time = evidence.in_time
        self.box, self.sensors = system.box, system.sensors.portable()
        self.output_names, self.has_field = system.output_names, system.has_field_correction
        self.is_local, self.caveat = system.is_local, system.caveat
        self._listed: list[Part] = ["outputs"] if self.has_field else ["outputs", "correction"]
        self._marginals: dict[Part, Marginals] = {}
        if not self.is_local:  # takes all ranks now, so that one alone can print or plot later
            self._complete()

    def __getstate__(self) -> dict[str, object]:
        if self._evidence is None or self._evidence.system.is_portable:
            return vars(self)
        self._complete()
        small = {x: self._marginals[x] for x in self._marginals if not self._is_field(x)}
        return vars(self) | {"_evidence": None, "_marginals": small}

    @property
    def evidence(self) -> Evidence:
        if self._evidence is None:
            raise ValueError(
                "This posterior was pickled without its model, which lives on a mesh, so it has no "
                "fields. Those of a loaded model keep them."
            )
        return self._evidence

    def marginals(self, part: Part) -> Marginals:
        if part not in self._marginals:
            self._find(self._listed if part in self._listed else [part])
        return self._marginals[part]

    @cached_property
    def draws(self) -> Draws:
        """Of equal weight, and about as many as are effective."""
        count = min(max(round(self.sampled.effective), 1), self.plan.aim)
        return self.sampled.cloud.equal(count, self._rng(1))

    @cached_property
    def samples(self) -> dict[Part, Array]:
        """The outputs and the correction's coefficients that go with :attr:`draws`."""
        samples = self.evidence.samples(self.draws, self._listed, self._rng(2))
        return dict(zip(self._listed, samples, strict=True))

    @cached_property
    def bounds(self) -> Array | None:
        """On the error of the log-likelihood at :attr:`draws`."""
        return self.evidence.bounds(self.draws)

    @cached_property
    def leave_one_out(self) -> LeaveOneOut:
        draws, weights = self.thinned(["left_out"])
        given = joined(self._blocks(draws, "left_out"))
        return leave_one_out(self.evidence, self.plan, weights, given)

    @cached_property
    def residual_test(self) -> ResidualTest:
        return residual_test(self.evidence, self.sampled.cloud, self._rng(3))

    @cached_property
    def coverage(self) -> dict[str, Coverage]:
        cloud = self.sampled.cloud
        return self.evidence.system.coverage(cloud.draws.mu[cloud.weights.argmax()])

    def _complete(self) -> None:
        """Work out all but the fields."""
        parts: list[Part] = [*self._listed, "readings"]
        self._find([part for part in parts if part not in self._marginals])
        for name in ("samples", "bounds", "leave_one_out", "residual_test", "coverage"):
            getattr(self, name)

    def _find(self, parts: Sequence[Part]) -> None:
        """Parts that are small and can afford the same draws share one pass over them."""
        groups: dict[int, list[Part]] = {}
        for part in parts:
            draws, weights = self.thinned([part])
            is_wide = part == "readings" and len(weights) * self.readings.size > _MOST_KEPT
            if is_wide or self._is_field(part):
                self._marginals[part] = Marginals(weights, partial(self._blocks, draws, part))
            else:
                groups.setdefault(len(weights), []).append(part)
        for group in groups.values():
            draws, weights = self.thinned(group)
            columns = zip(*self.evidence.conditionals(draws, group), strict=True)
            for part, blocks in zip(group, columns, strict=True):
                self._marginals[part] = Marginals(weights, joined(blocks))

    def _blocks(self, draws: Draws, part: Part) -> Iterator[Normal]:
        return (block for (block,) in self.evidence.conditionals(draws, [part]))

    def thinned(self, parts: Sequence[Part]) -> Weighted:
        """As many of the draws as these parts can afford."""
        count = min(_OVERSAMPLING * self.plan.aim, *map(self.evidence.most_draws, parts))
        return self.sampled.cloud.thinned(count)

    def _is_field(self, part: Part) -> bool:
        return part == "state" or (part == "correction" and self.has_field)

    def _rng(self, purpose: int) -> np.random.Generator:
        """A stream of its own, so that no result depends on what was asked for before."""
        return np.random.default_rng([self.plan.seed, purpose])
