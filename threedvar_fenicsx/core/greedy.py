"""The greedy loop behind every basis and behind the coercivity constraints."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .arrays import Array, Indices

logger = logging.getLogger(__name__)


class WorstCase:
    """Finds the largest of many errors that fall as a space grows, and evaluates few of them.

    An error that was last seen below the current worst cannot be the worst, so it is not looked
    at again until the others have dropped beneath it.
    """

    def __init__(self, errors: Callable[[Indices], Array], count: int, batch: int = 16) -> None:
        self._errors, self._batch = errors, batch
        self.known = np.full(count, np.inf)
        self._fresh = np.zeros(count, dtype=bool)

    def invalidate(self) -> None:
        """Note that the space has grown."""
        self._fresh[:] = False

    def _evaluate(self, indices: Indices) -> None:
        errors = self._errors(indices)
        if np.isnan(errors).any():
            raise FloatingPointError("An error estimate is NaN; check the model's coefficients.")
        # Rounded up to 20 bits, so that ties are ties on any number of ranks.
        mantissa, exponent = np.frexp(errors)
        self.known[indices] = np.ldexp(np.ceil(mantissa * 2**20 - 0.01) / 2**20, exponent)
        self._fresh[indices] = True

    def find(self, tol: float = -np.inf) -> int:
        """The worst case. Before it reports one within ``tol``, it checks them all."""
        batch = self._batch
        while True:
            worst = int(np.where(self._fresh, self.known, -np.inf).argmax())
            level = self.known[worst] if self._fresh.any() else -np.inf
            rivals = np.flatnonzero(~self._fresh & ((self.known > level) | (level <= tol)))
            if not len(rivals):
                return worst
            self._evaluate(rivals[np.argsort(-self.known[rivals], kind="stable")[:batch]])
            batch *= 2


class Outcome(NamedTuple):
    """The largest error left by a greedy, and why it stopped short, if it did."""

    error: float
    shortfall: str | None


def greedy(
    errors: Callable[[Indices], Array],
    enrich: Callable[[int], str | None],
    count: int,
    tol: float,
    label: str,
    show: bool,
    batch: int = 16,
) -> Outcome:
    """Enrich at the worst of ``count`` training points until all are within ``tol``.

    Args:
        errors: The error estimates at some of the points.
        enrich: Improves the approximation at one point, or returns why it cannot.
        count: The number of training points.
        tol: The target.
        label: What is being built.
        show: Whether this process reports progress.
        batch: How many points are worth evaluating in one call.
    """
    cases, steps = WorstCase(errors, count, batch), 0
    with progress(label, show) as bar:
        while True:
            worst = cases.find(tol)
            error = float(cases.known[worst])
            bar.set_postfix_str(f"error {error:.1e}, target {tol:.1e}", refresh=False)
            if error <= tol or (shortfall := enrich(worst)):
                break
            cases.invalidate()
            bar.update()
            steps += 1
    if show:
        logger.info("%s: %d steps, error %.2e", label, steps, error)
    return Outcome(error, None if error <= tol else shortfall)


def progress(label: str, show: bool, total: int | None = None, unit: str = "steps") -> tqdm:
    """A progress bar on standard error, for long work on a terminal only."""
    hidden = None if show else True  # None lets tqdm check for a terminal
    return tqdm(desc=label, total=total, unit=f" {unit}", disable=hidden, leave=False, delay=0.5)
