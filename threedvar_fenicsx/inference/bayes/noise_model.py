"""What users know of their noise: all, its proportions, or which sensors share a level."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Numbers
from ...core.sensor_layout import PerSensor, SensorLayout, first_few
from ..response import Response, Responses, Table
from ..system import System
from ..weighting import Data

type Noise = PerSensor | Literal["unknown"]
#: The names of each group's sensors; or for each sensor in order, the name of its group.
type Groups = Mapping[str, Sequence[str]] | Sequence[Hashable]


class NoiseModel(NamedTuple):
    """The noise is ``relative`` times a factor for each group, which is 1 if it ``is_given``.

    Attributes:
        relative: One standard deviation, one per sensor, or a covariance matrix.
        memberships: For each sensor, its place in ``groups``.
        groups: Their names; empty if all sensors share one factor.
    """

    is_given: bool
    relative: Array
    memberships: Indices
    groups: tuple[str, ...]

    @property
    def deviations(self) -> Array:
        """The relative standard deviation of each sensor."""
        if self.relative.ndim == 2:
            return np.sqrt(np.abs(self.relative.diagonal()))
        return np.broadcast_to(self.relative, self.memberships.shape)

    @property
    def labels(self) -> list[str]:
        """A name for each factor."""
        return [f"noise[{group}]" for group in self.groups] or ["noise"]

    def by_group(self, readings: Array) -> Iterator[Array]:
        """The readings of each group alone, as if the other sensors had failed."""
        for place in range(max(len(self.groups), 1)):
            own = np.where(self.memberships == place, readings, np.nan)
            if self.groups and np.isnan(own).all():
                raise ValueError(
                    f"No sensor of the noise group {self.groups[place]!r} has a reading. Put "
                    "its sensors into another group."
                )
            yield own

    def as_noise(self, factors: Array) -> Numbers:
        """Factors as users see them: a number, a dict by group, or the given noise times it."""
        if self.groups:
            return dict(zip(self.groups, factors.tolist(), strict=True))
        if not self.is_given:
            return float(factors[0])
        if self.relative.ndim:
            return factors * self.deviations
        return float(factors[0] * self.relative)


def noise_model(
    sensors: SensorLayout, noise: Noise, relative: PerSensor | None, groups: Groups | None
) -> NoiseModel:
    """The users' arguments, checked."""
    is_given = noise is not None and not (isinstance(noise, str) and noise == "unknown")
    if is_given and isinstance(noise, str):
        raise ValueError(f"noise must be 'unknown' or standard deviations, not {noise!r}.")
    if is_given and (relative is not None or groups is not None):
        raise ValueError("relative_noise and noise_groups are for an unknown noise. Drop noise.")
    values = noise if is_given else 1.0 if relative is None else relative
    levels = sensors.in_order(values, "noise levels")
    if groups is None:
        return NoiseModel(is_given, levels, np.zeros(len(sensors), dtype=int), ())
    if levels.ndim == 2:
        raise ValueError("With noise_groups, relative_noise is one number per sensor, no matrix.")
    labels = _labels(sensors, groups)
    places = {name: place for place, name in enumerate(dict.fromkeys(labels))}
    return NoiseModel(False, levels, np.array([places[x] for x in labels]), tuple(places))


def _labels(sensors: SensorLayout, groups: Groups) -> list[str]:
    """The name of each sensor's group."""
    if not isinstance(groups, Mapping):
        labels = np.ravel(np.array(groups, dtype=object))
        if len(labels) != len(sensors):
            raise ValueError(
                f"noise_groups must be {len(sensors)} labels, one per sensor, or a dict from each "
                "group's name to its sensors' names."
            )
        return [str(label) for label in labels]
    found: dict[str, str] = {}
    known = set(sensors.names)
    for group, members in groups.items():
        for name in np.atleast_1d(members).tolist():
            if name in found or name not in known:
                cause = "stands in two groups" if name in found else "is no sensor"
                raise ValueError(
                    f"In noise_groups, {name!r} {cause}. Give each group a list from: "
                    f"{first_few(sensors.names)}."
                )
            found[name] = str(group)
    if missing := [name for name in sensors.names if name not in found]:
        raise ValueError(f"noise_groups leaves out {first_few(missing)}. Put each in a group.")
    return [found[name] for name in sensors.names]


class Grouped(NamedTuple):
    """Readings, as data for each group of sensors. Their coordinates stand side by side.

    The methods take a row of ``factors`` per draw, and whiten by the noise up to the first group's.
    """

    parts: list[Data]

    @classmethod
    def of(cls, system: System, readings: Array, noise: NoiseModel) -> "Grouped":
        return cls([system.weigh(own, noise.relative) for own in noise.by_group(readings)])

    @property
    def whole(self) -> "Grouped":
        return Grouped([part.whole for part in self.parts])

    @property
    def counts(self) -> Array:
        return np.array([part.metric.count for part in self.parts], dtype=float)

    def whitened(self, factors: Array) -> Array:
        return self._joined([part.whitened for part in self.parts], factors)

    def seen(self, responses: Responses, factors: Array) -> Table:
        def of(response: Response) -> Array:
            return self._joined([response.seen(x.metric) for x in self.parts], factors[:, None])

        return responses.table(of)

    def pull(self, rows: Array, factors: Array) -> Array:
        """As :meth:`SensorMetric.pull`, for a table of rows per draw in whole coordinates."""
        blocks = np.split(rows, np.cumsum(self.counts[:-1]).astype(int), axis=-1)
        pulled = sum(x.metric.whole.pull(y) for x, y in zip(self.parts, blocks, strict=True))
        return np.asarray(pulled) * (1 if len(self.parts) == 1 else self._gains(factors)[:, None])

    @property
    def sensors(self) -> Indices:
        """The sensor of each of the whole coordinates."""
        return np.concatenate([np.flatnonzero(part.metric.working) for part in self.parts])

    def gains(self, factors: Array) -> Array:
        """As :attr:`Metric.gains`, with a row per draw."""
        return sum(part.metric.gains for part in self.parts) * self._gains(factors)

    def log_determinant(self, factors: Array) -> Array:
        """log det Σ, for the noise up to the first group's factor."""
        own = sum(part.metric.whole.log_determinant for part in self.parts)
        return own + 2 * np.log(factors / factors[:, :1]) @ self.counts

    def _gains(self, factors: Array) -> Array:
        return factors[:, :1] / factors @ np.array([part.metric.working for part in self.parts])

    def _joined(self, blocks: list[Array], factors: Array) -> Array:
        if len(blocks) == 1:
            return blocks[0]
        gains = factors[..., :1] / factors
        return np.concatenate([x * gains[..., i, None] for i, x in enumerate(blocks)], axis=-1)
