"""The box of admissible parameters."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array

type Values = Mapping[str, float]
#: Values of which some are arrays, with an entry per row of readings or per point of a sweep.
type ManyValues = Mapping[str, ArrayLike]
type Training = int | Sequence[Values] | None

#: The default numbers of training points: the paper's grids of 41 × 41 and 21 × 21.
FINE_TRAINING, COARSE_TRAINING = 1681, 441
_SLACK = 1e-14  # relative; admits a limit that went through exp and log


class Range(NamedTuple):
    """One parameter's name and limits. With ``log``, it is sampled and searched in log scale."""

    name: str
    low: float
    high: float
    log: bool

    def __str__(self) -> str:
        limits = f"{self.name} in [{self.low:g}, {self.high:g}]"
        return f"{limits} (log)" if self.log else limits


def unit_sobol(dimension: int, count: int, seed: int = 0) -> Array:
    """Scrambled Sobol points in the unit cube."""
    from scipy.stats import qmc  # slow to import, and an online solve never needs it

    return qmc.Sobol(dimension, rng=seed).random_base2(int(np.ceil(np.log2(count))))[:count]


class ParameterBox:
    """Named ranges, and the maps between names, vectors and the unit cube."""

    def __init__(self, ranges: Iterable[Range]) -> None:
        self.ranges = tuple(ranges)
        self.names = tuple(r.name for r in self.ranges)
        self._log = np.array([r.log for r in self.ranges], dtype=bool)
        self._low = np.array([r.low for r in self.ranges], dtype=float)
        self._high = np.array([r.high for r in self.ranges], dtype=float)
        self._origin = self._warp(self._low)
        self._extent = self._warp(self._high) - self._origin

    def __len__(self) -> int:
        return len(self.ranges)

    def __str__(self) -> str:
        return ", ".join(map(str, self.ranges)) or "none"

    def vector(self, mu: Values | None) -> Array:
        """The checked values of ``mu``, in the order of :attr:`names`."""
        if mu is None:
            mu = {}
        if (type(mu) is not dict and not isinstance(mu, Mapping)) or len(mu) != len(self.ranges):
            raise self._wrong_names(mu)
        values = []
        for name, low, high, _ in self.ranges:
            try:
                value = float(mu[name])
            except KeyError:
                raise self._wrong_names(mu) from None
            except (TypeError, ValueError):
                raise ValueError(f"Parameter {name} must be a number, not {mu[name]!r}.") from None
            if not low - _SLACK * abs(low) <= value <= high + _SLACK * abs(high):
                raise ValueError(
                    f"Parameter {name} = {value:g} is outside its range [{low:g}, {high:g}]. "
                    "Choose a value inside, or widen the range in the model."
                )
            values.append(value)
        return np.array(values)

    def vectors(self, mu: ManyValues | None) -> Array:
        """As :meth:`vector`, but with a row per point if some of the values are arrays."""
        # That float() succeeds is no test: it takes some arrays of one entry too.
        # Every solve comes here, so the usual dict of floats skips the slow general checks.
        values = mu.values() if isinstance(mu, (dict, Mapping)) else ()
        has_arrays = any([np.ndim(x) for x in values if not isinstance(x, float)])
        if mu is None or not has_arrays:
            return self.vector(mu)  # type: ignore[arg-type]
        if set(mu) != set(self.names):
            raise self._wrong_names(mu)  # type: ignore[arg-type]
        try:
            columns = [np.asarray(mu[name], dtype=float) for name in self.names]
        except (TypeError, ValueError) as error:
            raise ValueError(f"The parameters' values must be numbers ({error}).") from None
        shapes = {name: x.shape for name, x in zip(self.names, columns, strict=True) if x.ndim}
        if len(set(shapes.values())) > 1 or any(len(s) > 1 or s == (0,) for s in shapes.values()):
            raise ValueError(
                f"The parameters' arrays have the shapes {shapes}. Give numbers, or flat arrays "
                "of one length; for a grid, flatten numpy.meshgrid."
            )
        points = np.column_stack(np.broadcast_arrays(*columns))
        low, high = self._low - _SLACK * abs(self._low), self._high + _SLACK * abs(self._high)
        for row in np.flatnonzero(~((low <= points) & (points <= high)).all(axis=1))[:1]:
            try:
                self.vector(self.named(points[row]))
            except ValueError as error:
                raise ValueError(f"Row {row}: {error}") from None
        return points

    def _wrong_names(self, mu: Values) -> ValueError:
        if not isinstance(mu, Mapping) or not all(isinstance(name, str) for name in mu):
            return ValueError(f"mu must map names to values, such as {self.named(self.centre)}.")
        if unknown := [name for name in mu if name not in self.names]:
            return ValueError(
                f"Unknown parameter {unknown[0]!r}. The model has: {self}. Only a Parameter in "
                "its forms counts, not a plain Constant."
            )
        missing = ", ".join(name for name in self.names if name not in mu)
        return ValueError(f"Missing parameter {missing}. Give a value for each of: {self}.")

    def named(self, mu: Array) -> dict[str, float]:
        """A parameter vector as a dict."""
        return dict(zip(self.names, mu.tolist(), strict=True))

    def describe(self, mu: Array) -> str:
        """A parameter vector for a message."""
        return ", ".join(f"{k} = {v:.6g}" for k, v in self.named(mu).items()) or "no parameters"

    def _warp(self, mu: Array) -> Array:
        return np.log(mu, where=self._log, out=np.array(mu, dtype=float))

    def to_unit(self, mu: Array) -> Array:
        """Coordinates in the unit cube."""
        return (self._warp(mu) - self._origin) / self._extent

    def from_unit(self, unit: Array) -> Array:
        """The inverse of :meth:`to_unit`."""
        mu = self._origin + unit * self._extent
        np.exp(mu, where=self._log, out=mu)
        return np.minimum(np.maximum(mu, self._low), self._high)

    def stretch(self, mu: Array) -> Array:
        """The derivative of each parameter with respect to its unit coordinate."""
        return self._extent * np.where(self._log, mu, 1.0)

    @property
    def centre(self) -> Array:
        """The middle of the box; geometric for a log range."""
        with np.errstate(invalid="ignore"):
            return np.where(
                self._log, np.sqrt(self._low * self._high), (self._low + self._high) / 2
            )

    def grid(self, points: int) -> Array:
        """A regular grid with ``points`` per parameter."""
        axis = np.linspace(0, 1, points)
        return self.from_unit(np.array(list(itertools.product(axis, repeat=len(self)))))

    def sobol(self, count: int, seed: int = 0) -> Array:
        """Scrambled Sobol points: the same for one seed, on every rank."""
        if not self.ranges:
            return np.empty((1, 0))
        return self.from_unit(unit_sobol(len(self), count, seed))

    def sample(self, budget: int, seed: int = 0) -> Array:
        """About ``budget`` points: a grid in up to three dimensions, else Sobol points."""
        if len(self) <= 3:
            return self.grid(max(2, round(budget ** (1 / max(len(self), 2)))))
        # Errors peak at the corners, which Sobol points never reach.
        corners = self.from_unit(self.to_unit(self.sobol(max(budget // 4, 1), seed)).round())
        return np.vstack([np.unique(corners, axis=0), self.sobol(budget, seed)])

    def training(self, choice: Training, budget: int) -> Array:
        """The user's training set, one of their size, or the default with about ``budget``."""
        if choice is None:
            return self.sample(budget)
        if isinstance(choice, int | np.integer) and choice > 0:
            return self.sample(int(choice))
        if isinstance(choice, int | float | Mapping) or len(choice) == 0:
            raise ValueError("training must be a number of points, or a list of parameter dicts.")
        return np.array([self.vector(mu) for mu in choice])
