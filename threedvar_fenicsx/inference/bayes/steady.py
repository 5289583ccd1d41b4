"""The evidence of one set of readings."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import TINY, Array, Indices, row_norms, times
from ...core.parameters import ParameterBox, unit_sobol
from ..response import Errors, Response
from ..spectra import Patterns, Spectra, stacks
from ..system import System
from .certificate import log_likelihood_bound
from .conditional import Conditional
from .evidence import Draws, Normal, Part
from .noise_model import Grouped, NoiseModel
from .priors import Prior, noise_prior
from .scales import Scales, Units

_FOR_UNITS = 16  # parameters; the priors are wide, so their units may be rough
_MOST_NUMBERS = 2_000_000  # draws times sensors
_LEAST_DRAWS = 200  # which leave an error of 0.07 standard deviations in a mean
_LEAST_LEFT_OUT = 40  # draws; among very many sensors, a prediction's spread is nearly all noise
_FIELDS_AT_ONCE = 32
_CERTIFIED_AT_ONCE = 32  # draws, whose residuals take several times the room of their states
_UNSEEN_DRAWS = 4  # each takes a solve for every unknown of U
_FIELD_DRAWS = 500  # each takes a pass over the basis of the whole field
_TABLE = 100_000  # draws times sensors in one stack


def over_the_box(box: ParameterBox, mu: Array, free: Indices, count: int = _FOR_UNITS) -> Array:
    """Rows like ``mu``, with the free parameters at Sobol points."""
    if not len(free):
        return mu[None]
    unit, rows = np.zeros((count, len(mu))), np.tile(mu, (count, 1))
    unit[:, free] = unit_sobol(len(free), count)
    rows[:, free] = box.from_unit(unit)[:, free]
    return rows


def spectra_at(system: System, data: Grouped, mu: Array, factors: Array | None = None) -> Spectra:
    """For rows of parameters, and of factors on the groups' noise."""
    levels = np.ones((len(mu), len(data.parts))) if factors is None else factors
    parts = (
        (rows, Patterns.of_table(data.seen(responses, levels[rows]), data.whitened(levels[rows])))
        for rows, responses in stacks(system, mu)
    )
    return Spectra.of(parts, int(data.counts.sum()))


def units_of(system: System, data: Grouped, mu: Array) -> Units:
    """The units of the default priors, from some rows of parameters."""
    size = float(row_norms(np.concatenate([part.whitened for part in data.parts])))
    return Units.of(spectra_at(system, data, mu), size)


class _Unseen(NamedTuple):
    """A field's variance from corrections that no sensor sees: a part per unit λ, and one as is."""

    per_lam: Array | float = 0.0
    fixed: Array | float = 0.0


def _field(response: Response, part: Part) -> Array:
    return response.nodal_states() if part == "state" else response.corrections()


class SteadyEvidence:
    """The :class:`Evidence` of a steady model.

    It integrates over λ and over one unknown noise level itself. Several levels change the SVD,
    and are left to the sampler.
    """

    in_time = None

    def __init__(
        self,
        system: System,
        readings: Array,
        noise: NoiseModel,
        lam: float | None,
        typical: Array,
    ) -> None:
        self.system, self.readings, self.noise = system, readings, noise
        self._typical = typical
        self._data = data = Grouped.of(system, readings, noise)
        self._noise_units: list[float] = []
        if len(data.parts) == 1:
            units = units_of(system, data, typical)
        else:
            each = [units_of(system, Grouped([part]), typical) for part in data.parts]
            self._noise_units = [x.noise for x in each]
            units = Units(1.0, float(np.exp(np.mean(np.log([x.lam for x in each])))))
        self.scales = Scales(units, lam, 1.0 if noise.is_given or self._noise_units else None)

    @property
    def levels(self) -> list[Prior]:
        return [noise_prior(f"noise {i}", unit) for i, unit in enumerate(self._noise_units)]

    def evaluate(self, mu: Array, levels: Array, rng: np.random.Generator) -> tuple[Array, Draws]:
        factors = levels if self._noise_units else np.ones((len(mu), 1))
        strengths, powers, rest, count = spectra_at(self.system, self._data, mu, factors)
        first = factors[:, :1] ** 2
        whitened = Spectra(strengths / first, powers / first, rest / first[:, 0], count)
        logs, lam, scale = self.scales.integrate(whitened, rng)
        logs -= (self._data.log_determinant(factors) + count * np.log(first[:, 0])) / 2
        return logs, Draws(mu, lam, factors * scale[:, None])

    def most_draws(self, part: Part) -> int:
        if self._is_field(part):
            return _FIELD_DRAWS
        if part == "left_out":
            return max(_MOST_NUMBERS // len(self.readings), _LEAST_LEFT_OUT)
        return max(_MOST_NUMBERS // (len(self.readings) if part == "readings" else 1), _LEAST_DRAWS)

    def conditionals(self, draws: Draws, parts: Sequence[Part]) -> Iterator[list[Normal]]:
        data = self._data.whole if "left_out" in parts else self._data
        unseen = {part: self._unseen(draws, part) for part in parts if self._is_field(part)}
        most = self._at_once(parts)
        if unseen:
            most = min(most, _FIELDS_AT_ONCE) if self.system.shares_effects(draws.mu) else 1
        for given in self._conditionals(data, draws, most):
            yield [self._part(given, part, unseen.get(part, _Unseen())) for part in parts]

    def samples(self, draws: Draws, parts: Sequence[Part], rng: np.random.Generator) -> list[Array]:
        data, blocks = self._data.whole if "residuals" in parts else self._data, []
        for given in self._conditionals(data, draws, self._at_once(parts)):
            u = given.sample(rng)
            blocks.append([self._sample(given, u, part, rng) for part in parts])
        return [np.vstack(column) for column in zip(*blocks, strict=True)]

    def moments(self, draws: Draws, weights: Array, table: Callable[[Response], Array]) -> Array:
        """The mean of a narrow table's columns, and below it a root R of their covariance RᵀR."""
        means, covariance, done = list[Array](), np.zeros(()), 0
        for given in self._conditionals(self._data, draws, _FIELDS_AT_ONCE):
            mean, roots = given.joint(table)
            shares = np.sqrt(weights[done : (done := done + len(mean))])
            rows = (shares[:, None, None] * roots).reshape(-1, mean.shape[1])
            means, covariance = [*means, mean], covariance + rows.T @ rows
        mean = weights @ np.vstack(means)
        offsets = np.vstack(means) - mean
        covariance += (weights * offsets.T) @ offsets
        scales = np.sqrt(covariance.diagonal()) + TINY**0.25  # the columns differ in their units
        variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        return np.vstack([mean, np.sqrt(np.maximum(variances, 0))[:, None] * axes.T * scales])

    def without(self, reading: int) -> "SteadyEvidence | None":
        readings, group = self.readings.copy(), self.noise.memberships
        readings[reading] = np.nan
        if np.isnan(readings[group == group[reading]]).all():
            return None
        return SteadyEvidence(self.system, readings, self.noise, self.scales.lam, self._typical)

    def bounds(self, draws: Draws) -> Array | None:
        bounds, count = [], int(self._data.counts.sum())
        for given in self._conditionals(self._data, draws, _CERTIFIED_AT_ONCE):
            if (errors := self._errors(given)) is None:
                return None
            (_, lam, noise), rank = given.draws, min(given.u.shape[1], count)
            misfit, strengths = given.misfit / noise[:, :1], given.svd.sigma / noise[:, :1]
            bounds.append(log_likelihood_bound(errors, misfit, strengths, lam, rank, count))
        return np.concatenate(bounds)

    def _conditionals(self, data: Grouped, draws: Draws, most: int) -> Iterator[Conditional]:
        for rows, responses in stacks(self.system, draws.mu, most):
            yield Conditional(responses, data, draws.take(rows))

    def _errors(self, given: Conditional) -> Errors | None:
        """Those of all groups together, in multiples of the drawn noise."""
        squares, relative = np.zeros((3, len(given.u))), 0.0
        for part, factor in zip(self._data.parts, given.draws.noise.T, strict=True):
            if (errors := self.system.errors(given.responses, part, given.u)) is None:
                return None
            squares += [(error / factor) ** 2 for error in errors[:3]]
            relative = max(relative, errors.relative)
        return Errors(np.sqrt(squares[0]), np.sqrt(squares[1]), np.sqrt(squares[2]), relative)

    def _is_field(self, part: Part) -> bool:
        return part == "state" or (part == "correction" and self.system.has_field_correction)

    def _at_once(self, parts: Sequence[Part]) -> int:
        is_wide = not {"readings", "left_out", "residuals"}.isdisjoint(parts)
        return max(_TABLE // len(self.readings), 1) if is_wide else _TABLE

    def _unseen(self, draws: Draws, part: Part) -> _Unseen:
        """It is exact if μ leaves the effects alone, and otherwise the mean over a few draws."""
        system, is_one = self.system, self.system.shares_effects(draws.mu)
        if system.respond(draws.mu[0]).complete:
            return _Unseen()
        count, variances = 1 if is_one else _UNSEEN_DRAWS, []
        rows = ((np.arange(count) + 0.5) / count * len(draws.mu)).astype(int)
        for mu in draws.mu[rows]:
            try:
                whole = system.respond_to_all(mu)
            except ValueError:  # U is too large, as `covered` tells
                return _Unseen()
            sums = [np.sum(_field(x, part)[1:] ** 2, axis=0) for x in (whole, system.respond(mu))]
            variances.append(np.maximum(sums[0] - sums[1], 0))
        return (
            _Unseen(variances[0]) if is_one else _Unseen(0.0, draws.lam[rows] @ variances / count)
        )

    def _sample(self, given: Conditional, u: Array, part: Part, rng: np.random.Generator) -> Array:
        responses = given.responses
        if part == "correction":
            return responses.table(partial(_field, part=part)).at(u)
        if part == "outputs":
            beyond = responses.effects.outputs_beyond()
            more = np.sqrt(given.draws.lam)[:, None] * rng.normal(size=(len(u), beyond.shape[-2]))
            return responses.table(lambda x: x.outputs()).at(u) + times(more, beyond)
        residuals = np.full((len(u), len(self.readings)), np.nan)
        residuals[:, self._data.sensors] = given.residuals(u)
        return residuals

    def _part(self, given: Conditional, part: Part, unseen: _Unseen) -> Normal:
        if part in ("state", "correction"):
            mean, variance = given.of(partial(_field, part=part), unseen.per_lam)
            return Normal(mean, variance + unseen.fixed)
        if part == "outputs":
            beyond = given.responses.effects.outputs_beyond()
            return given.of(lambda x: x.outputs(), np.sum(beyond**2, axis=-2))
        if part == "readings":
            return given.of(lambda x: x.readings)
        errors, variance = given.left_out()
        mean = self.readings - errors
        if (failed := np.isnan(self.readings)).any():
            read = given.of(lambda x: x.readings)
            noise = given.draws.noise[:, self.noise.memberships] * self.noise.deviations
            mean[:, failed] = read.mean[:, failed]
            variance[:, failed] = (read.variance + noise**2)[:, failed]
        return Normal(mean, variance)
