"""The greedy loop behind every basis and behind the coercivity constraints."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .arrays import Array, Indices, Mask

logger = logging.getLogger(__name__)

# A shortlist of this length serves until its errors have fallen by this factor. On models with
# many terms that saves most evaluations, for a few per cent more basis functions.
_SHORTLIST, _SHORTLIST_FALL = 48, 8
_KEPT_STEP = 0.01  # of a step of rounding; an error no further above one is not rounded past it


class WorstCase:
    """Finds the largest of many errors that fall as a space grows, and evaluates few of them.

    An error that was last seen below the current worst cannot be the worst, so it is not looked
    at again until the others have dropped beneath it.
    """

    def __init__(self, errors: Callable[[Indices], Array], count: int, batch: int = 16) -> None:
        self._errors, self._batch = errors, batch
        self.known = np.full(count, np.inf)
        self._fresh = np.zeros(count, dtype=bool)
        self._listed, self._list_expires = np.zeros(count, dtype=bool), np.inf

    def invalidate(self) -> None:
        """Note that the space has grown."""
        self._fresh[:] = False

    def _evaluate(self, indices: Indices) -> None:
        errors = self._errors(indices)
        if np.isnan(errors).any():
            raise FloatingPointError("An error estimate is NaN; check the model's coefficients.")
        # Rounded up to 20 bits, so that ties are ties on any number of ranks.
        mantissa, exponent = np.frexp(errors)
        self.known[indices] = np.ldexp(np.ceil(mantissa * 2**20 - _KEPT_STEP) / 2**20, exponent)
        self._fresh[indices] = True

    def find(self, tol: float = -np.inf) -> int:
        """The worst case. Before it reports one within ``tol``, it checks them all."""
        return self._worst_among(np.ones(len(self.known), dtype=bool), tol)

    def find_nearly(self, tol: float, rechecks: bool) -> int:
        """The worst of those that were worst a while ago, or else as :meth:`find`.

        Unless it ``rechecks``, a case that was once within ``tol`` is taken to stay there.
        """
        if self._listed.any():
            worst = self._worst_among(self._listed, -np.inf)
            if self.known[worst] > max(self._list_expires, tol):
                return worst
        is_open = rechecks | (self.known > tol)
        if not is_open.any():
            return int(self.known.argmax())
        worst = self._worst_among(is_open, tol)
        self._listed[:] = False
        self._listed[np.argsort(-self.known, kind="stable")[:_SHORTLIST]] = True
        self._list_expires = self.known[worst] / _SHORTLIST_FALL
        return worst

    def _worst_among(self, cases: Mask, tol: float) -> int:
        batch = self._batch
        while True:
            worst = int(np.where(self._fresh, self.known, -np.inf).argmax())
            level = self.known[worst] if self._fresh.any() else -np.inf
            stale = cases & ~self._fresh
            if not len(rivals := np.flatnonzero(stale & (self.known > max(level, tol)))):
                rivals = np.flatnonzero(stale & (level <= tol))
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
    is_dear: Callable[[], bool] = lambda: False,
    rechecks: bool = True,
    expected: Array | None = None,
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
        is_dear: Whether the errors now cost so much that a bad point must do for the worst.
        rechecks: Whether even dear errors are all evaluated once more at the end.
        expected: The errors when they were last seen, if they were.
    """
    cases, steps = WorstCase(errors, count, batch), 0
    if expected is not None:
        cases.known[:] = expected
    with progress(label, show) as bar:
        while True:
            worst = cases.find_nearly(tol, rechecks) if is_dear() else cases.find(tol)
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
