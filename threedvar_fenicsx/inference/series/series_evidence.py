"""The evidence of a series, for the sampler and the posterior that one set of readings has too."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import chdtri

from ...core.arrays import Array, Function, Indices
from ...core.parameters import Range
from ...core.recent import Recent
from ..bayes.evidence import Draws, InTime, Normal, Part
from ..bayes.noise_model import NoiseModel
from ..bayes.priors import NOISE_LIMITS, Prior, lam_density, lam_prior, noise_density, noise_prior
from ..bayes.scales import Scales, Units
from ..system import Coverage
from .chain import Dynamics, Path, values
from .error_bars import in_rows, left_out, variances
from .likelihood import Likelihood
from .record import Course, Record
from .smoother import Smoother

#: The rows that one part may take, over all of its draws; and the limits on those draws. The
#: least leave an error of 0.16 times what the parameters and scales add to a spread.
_MOST_ROWS, _DRAWS = 20_000, (40, 200)
_BINS = 32  # of the noise level, over each of which the priors hardly change
_CERTIFIED = 8  # draws that get a bound, beside the outermost; each costs ten times a solve


type Bound = Callable[[Course, Smoother], float]


class _InRows:
    """A system as the posterior sees it, with a row per time in each of its fields."""

    def __init__(self, system: Dynamics, is_complete: bool) -> None:
        self._system, self._is_complete = system, is_complete
        self.box, self.output_names = system.box, system.output_names
        self.sensors = system.sensors.portable()
        self.is_local, self.is_first = system.is_local, system.is_first
        self.is_portable, self.caveat = system.is_portable, system.caveat
        self.has_field_correction = system.has_field_correction

    def coverage(self, mu: Array) -> dict[str, Coverage]:
        return {} if self._is_complete else {"state": Coverage(math.nan, math.nan)}

    def as_correction(self, values: Array) -> Array | list[Function]:
        return in_rows(self._system.as_correction, values)

    def as_state(self, values: Array) -> Array | list[Function]:
        return in_rows(self._system.as_state, values)


class SeriesEvidence:
    """The :class:`Evidence` of a series.

    With a constant correction and no uncertain shapes, the rows are one set of readings, and one
    SVD serves every λ and every level of the noise. Otherwise the sampler explores those too:
    where it can, only the ratio ρ = λ / s², since one sweep serves every s for it.

    Args:
        system: The model.
        course: With the memory, the relative noise, and NaN for an unknown λ.
        noise: What is known of the noise.
        free: The parameters that are sampled.
        typical: Rows of parameters from which the priors take their units.
        bound: Gives that on the error of a log-likelihood, if the model has any.
    """

    def __init__(
        self,
        system: Dynamics,
        course: Course,
        noise: NoiseModel,
        free: Indices,
        typical: Array,
        bound: Bound | None,
    ) -> None:
        self._bound = bound
        self._course, self._free, self._typical, self.noise = course, free, typical, noise
        self._likelihood, self._smoother = Likelihood(system, course), Recent[Smoother]()
        self.readings = course.record.readings
        self.in_time = InTime(course.times, course.memory, course.signals(system.box))
        self._lam = None if math.isnan(course.lam) else course.lam
        self._units = units = self._units_of(course.record)
        self.system = _InRows(system, self._likelihood.chain(self._at(typical[-1])).is_complete)

        self._scales, self.levels = None, list[Prior]()
        has_two_scales = not len(course.start.shapes) and len(noise.groups) < 2
        self._has_ratio = has_two_scales and self._lam is None and not noise.is_given
        if has_two_scales and course.memory == math.inf:
            self._scales = Scales(units, self._lam, 1.0 if noise.is_given else None)
        elif self._has_ratio:
            lam, level = lam_prior(units.lam).range, noise_prior("noise", units.noise).range
            self.levels = [
                Prior(Range("ρ", lam.low / level.high**2, lam.high / level.low**2, True))
            ]
        else:
            self.levels = [lam_prior(units.lam)] if self._lam is None else []
            each = map(self._units_of, self._groups()) if noise.groups else [units]
            if not noise.is_given:
                self.levels += [noise_prior(f"noise {i}", x.noise) for i, x in enumerate(each)]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_likelihood": Likelihood(self._likelihood.system, self._course)}

    def evaluate(self, mu: Array, levels: Array, rng: np.random.Generator) -> tuple[Array, Draws]:
        if self._scales:
            record, is_one = self._course.record, (mu == mu[0]).all()
            spectra = self._likelihood.spectra(map(self._at, mu[:1] if is_one else mu), record)
            if is_one:
                spectra = spectra.take(np.zeros(len(mu), dtype=int))
            logs, lam, scale = self._scales.integrate(spectra, rng)
            return logs - record.log_det / 2, Draws(mu, lam, scale[:, None])
        if self._has_ratio:
            return self._at_ratios(mu, levels[:, 0], rng)
        lam = levels[:, 0] if self._lam is None else np.full(len(mu), self._lam)
        factors = levels[:, int(self._lam is None) :]
        draws = Draws(mu, lam, np.ones((len(mu), 1)) if self.noise.is_given else factors)
        return np.array([smoother.log_evidence for smoother in self._smoothers(draws)]), draws

    def most_draws(self, part: Part) -> int:
        return int(np.clip(_MOST_ROWS // len(self.readings), *_DRAWS))

    def conditionals(self, draws: Draws, parts: Sequence[Part]) -> Iterator[list[Normal]]:
        for smoother, lam in zip(self._smoothers(draws), draws.lam, strict=True):
            normals = (self._part(smoother, lam, part) for part in parts)
            yield [Normal(mean[None], variance[None]) for mean, variance in normals]

    def samples(self, draws: Draws, parts: Sequence[Part], rng: np.random.Generator) -> list[Array]:
        rows = []
        for smoother in self._smoothers(draws):
            path = smoother.sample(rng)
            rows.append([_sampled(smoother, path, part) for part in parts])
        return [np.array(column) for column in zip(*rows, strict=True)]

    def bounds(self, draws: Draws) -> Array | None:
        """At the outermost draws in each direction, and at a few others."""
        if self._bound is None:
            return None
        table = np.column_stack(draws)
        outermost = np.append(table.argmin(axis=0), table.argmax(axis=0))
        chosen = draws.take(np.union1d(outermost, np.arange(min(_CERTIFIED, len(table)))))
        courses = [self._drawn(*draw) for draw in zip(*chosen, strict=True)]
        return np.array([self._bound(x, self._likelihood.smoother(x)) for x in courses])

    def without(self, reading: int) -> None:
        """Among the many readings of a series, none is worth sampling anew."""

    def _at_ratios(self, mu: Array, ratios: Array, rng: np.random.Generator) -> tuple[Array, Draws]:
        """For a prior that is flat in log s², s² is J / χ², and the integral of the likelihood is

            Γ(n/2) (πJ)^(−n/2) det(I + ρQQᵀ)^(−½) det Σ^(−½).

        The true priors then weigh bins of s that are equally likely.
        """
        record, units, limits = self._course.record, self._units, self.levels[0].range
        courses = (self._at(x)._replace(lam=ratio) for x, ratio in zip(mu, ratios, strict=True))
        J, log_det = np.transpose(
            [(x.cost, x.log_det) for x in map(self._likelihood.smoother, courses)]
        )
        J += record.count * (NOISE_LIMITS[0] * units.noise) ** 2  # for exact readings
        half = record.count / 2
        logs = math.lgamma(half) - half * np.log(math.pi * J) - (log_det + record.log_det) / 2
        levels = np.sqrt(J[:, None] / chdtri(record.count, (np.arange(_BINS) + 0.5) / _BINS))
        roots = np.sqrt(ratios[:, None] / units.lam) * levels
        sums = np.cumsum(lam_density(roots) * noise_density(levels / units.noise) / 2, axis=1)
        logs += np.log(sums[:, -1] / _BINS * math.log(limits.high / limits.low))
        bins = (sums < rng.random((len(J), 1)) * sums[:, -1:]).sum(axis=1)
        drawn = J / chdtri(record.count, (bins + rng.random(len(J))) / _BINS)
        return logs, Draws(mu, ratios * drawn, np.sqrt(drawn)[:, None])

    def _at(self, mu: Array) -> Course:
        return self._course.at(self._free, mu[self._free])

    def _drawn(self, mu: Array, lam: float, factors: Array) -> Course:
        course, noise = self._at(mu)._replace(lam=float(lam)), self.noise
        if noise.is_given:
            return course
        each = factors[noise.memberships]
        return course.with_noise(self._likelihood.system, noise.relative, each)

    def _smoothers(self, draws: Draws) -> Iterator[Smoother]:
        for index, row in enumerate(np.column_stack(draws)):

            def make(index: int = index) -> Smoother:
                return self._likelihood.smoother(self._drawn(*(x[index] for x in draws)))

            yield self._smoother.get(row.tobytes(), make)

    def _units_of(self, record: Record) -> Units:
        return self._likelihood.units(map(self._at, self._typical), record)

    def _groups(self) -> Iterator[Record]:
        for own in self.noise.by_group(self.readings):
            yield Record.of(self._likelihood.system, own, self.noise.relative)

    def _part(self, smoother: Smoother, lam: float, part: Part) -> Normal:
        if part == "left_out":
            return left_out(smoother)
        assert part != "residuals"
        variance = variances(smoother, part)
        with suppress(ValueError):  # U is too large, as `covered` tells
            variance += lam * smoother.chain.left_out(part)
        return Normal(values(smoother.chain, smoother.path, part), variance)


def _sampled(smoother: Smoother, path: Path, part: Part) -> Array:
    assert part != "left_out"
    if part != "residuals":
        return values(smoother.chain, path, part)
    residuals = smoother.record.readings - values(smoother.chain, path, "readings")
    for metric, row in zip(smoother.record.metrics, residuals, strict=True):
        if metric:
            row[metric.working] = metric.whole.whiten(np.nan_to_num(row))
    return residuals
