"""From a point of the unit cube down to a local minimum of a sum of squares."""

import math
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Array, Mask, row_norms

type Optimiser = Literal["gauss-newton", "nelder-mead"]

_PAPER_TOLERANCE = 1e-12  # of the simplex search
_SHIFT = 0.25  # of the cube, since SciPy's first trust radius is the norm of the start
#: Steps of each of SciPy's methods, for each coordinate and one more. A round minimum takes 3.
_MOST_STEPS = {"dogbox": 6, "trf": 25}
_LEAPS, _MOST_ROUNDS = 8, 5  # along a valley
_FINE, _PROBE = 1e-8, 0.02  # steps: the least that counts, and the one that tests a derivative
_ROUND_OFF = 1e-9  # a change of the residual below this share of the largest says nothing
_COMPASS_STEPS = 0.25 / 2.0 ** np.arange(16)
_MOST_MOVES = 100  # of the compass with one step
_GAIN = 1e-9  # the least relative gain that is worth a move
_LEVEL = 1e-15  # a gradient that is round-off, so that the step and the gain decide when to stop
_SIMPLEX = 0.1  # the first simplex's edges, which point into the cube


class Squares(ABC):
    """A cost ‖residual(x)‖², for x in the unit cube.

    Attributes:
        precision: The relative gain below which a descent has converged.
    """

    precision = 1e-14

    @abstractmethod
    def residual(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """The derivatives of ``near(x).residual`` at x, with a column for each coordinate."""

    def near(self, x: Array) -> "Squares":
        """For a cost that is itself a minimum over more unknowns: with those held as at x."""
        return self

    def cost(self, x: Array) -> float:
        return float(row_norms(self.residual(x))) ** 2

    def secant(self, x: Array, here: Array, index: int, step: float) -> Array:
        """The residual's mean slope from x, where it is ``here``, to a step along a coordinate."""
        end = moved(x, index, step)
        if end[index] == x[index]:
            end = moved(x, index, -step)
        return (self.residual(end) - here) / (end[index] - x[index])


class Minimum(NamedTuple):
    """Where a descent ended.

    Attributes:
        rough: The coordinates whose derivative is of no use there.
    """

    x: Array
    cost: float
    converged: bool
    rough: tuple[int, ...] = ()


def moved(x: Array, index: int, step: float) -> Array:
    """The point with one coordinate changed, as far as the cube allows."""
    return np.clip(x + step * (np.arange(len(x)) == index), 0, 1)


def descend(squares: Squares, start: Array, optimiser: Optimiser) -> Minimum:
    if optimiser == "nelder-mead":
        return _nelder_mead(squares, start)
    return _gauss_newton(squares, start, np.ones(len(start), dtype=bool))


def past_rough_spots(squares: Squares, end: Minimum) -> Minimum:
    """Go on where a derivative has misled: at a flat start, a jump, or on a staircase.

    A compass search moves the rough coordinates, and Gauss–Newton lets the others follow.
    """
    if not (rough := rough_coordinates(squares, end.x)):
        return end
    smooth = ~np.isin(np.arange(len(end.x)), rough)
    best = _gauss_newton(squares, end.x, smooth)
    for step in _COMPASS_STEPS:
        for _ in range(_MOST_MOVES):
            starts = (moved(best.x, index, way * step) for index in rough for way in (1, -1))
            trials = [_gauss_newton(squares, start, smooth) for start in starts]
            trial = min(trials, key=lambda trial: trial.cost)
            if trial.cost >= (1 - _GAIN) * best.cost:
                break
            best = trial
        else:
            return best._replace(converged=False, rough=rough)
    polished = descend(squares, best.x, "gauss-newton")
    if polished.cost < best.cost:
        best = polished._replace(converged=best.converged)
    return best._replace(rough=rough_coordinates(squares, best.x))


def rough_coordinates(squares: Squares, x: Array) -> tuple[int, ...]:
    """Those whose derivative is zero, or misses half of what a small step does."""
    local, slopes = squares.near(x), squares.jacobian(x).T
    here, negligible = local.residual(x), _ROUND_OFF * row_norms(slopes).max()

    def is_rough(index: int) -> bool:
        secants = np.array([local.secant(x, here, index, step) for step in (_PROBE, -_PROBE)])
        misses = row_norms(secants - slopes[index])
        is_flat = row_norms(slopes[index]) <= negligible
        return bool(is_flat or (misses > row_norms(secants) / 2 + negligible).any())

    return tuple(filter(is_rough, range(len(x))))


def _gauss_newton(squares: Squares, start: Array, moving: Mask) -> Minimum:
    """The dogleg lands exactly on an edge, but crawls along a valley; the others get it on."""
    if not moving.any() or not squares.cost(start):
        return Minimum(start, squares.cost(start), True)
    end = _in_trust_region(squares, start, moving, "dogbox")
    for _ in range(_MOST_ROUNDS):
        if end.converged:
            break
        end = _in_trust_region(squares, _leaps(squares, end.x, moving), moving, "trf")
        last = _in_trust_region(squares, end.x, moving, "dogbox")
        end = last._replace(converged=end.converged or last.converged)
    return end


def _in_trust_region(squares: Squares, start: Array, moving: Mask, method: str) -> Minimum:
    from scipy.optimize import least_squares  # slow to import, and a solve never needs it

    # The optimiser's gradient test is absolute, so it gets a residual without units.
    scale = math.sqrt(squares.cost(start)) or 1.0

    def whole(shifted: Array) -> Array:
        x = start.copy()
        x[moving] = shifted - _SHIFT
        return x

    result = least_squares(
        lambda z: squares.residual(whole(z)) / scale,
        start[moving] + _SHIFT,
        jac=lambda z: squares.jacobian(whole(z))[:, moving] / scale,
        bounds=(_SHIFT, 1 + _SHIFT),
        method=method,
        xtol=_FINE,
        ftol=squares.precision,
        gtol=_LEVEL,
        max_nfev=_MOST_STEPS[method] * (np.count_nonzero(moving) + 1),
    )
    return Minimum(whole(result.x), 2 * result.cost * scale**2, bool(result.success))


def _leaps(squares: Squares, start: Array, moving: Mask) -> Array:
    """The best point of some undamped steps. They may climb, and so cut across a valley's bends."""
    from scipy.optimize import lsq_linear

    x, best, least = start, start, squares.cost(start)
    for _ in range(_LEAPS):
        slopes, x = squares.jacobian(x)[:, moving], x.copy()
        scale, limits = np.linalg.norm(slopes) or 1.0, (-x[moving], 1 - x[moving])
        step = lsq_linear(slopes / scale, -squares.residual(x) / scale, limits, "bvls").x
        x[moving] = np.clip(x[moving] + step, 0, 1)
        if (cost := squares.cost(x)) < least:
            best, least = x, cost
    return best


def _nelder_mead(squares: Squares, start: Array) -> Minimum:
    from scipy.optimize import minimize

    def folded(x: Array) -> Array:
        """Mirrored into the cube. Clipping would flatten the simplex against a limit."""
        return 1 - np.abs(1 - x % 2)

    scale = 2 * squares.cost(start) or 1.0
    result = minimize(
        lambda x: squares.cost(folded(x)) / scale,
        start,
        method="Nelder-Mead",
        options={
            "xatol": _PAPER_TOLERANCE,
            "fatol": _PAPER_TOLERANCE,
            "maxfev": 1000 * len(start),
            "initial_simplex": np.vstack(
                [start, start + np.diag(np.where(start > 0.5, -_SIMPLEX, _SIMPLEX))]
            ),
        },
    )
    return Minimum(folded(result.x), result.fun * scale, bool(result.success))
