"""Building a lower bound on the inf-sup constant β, from anchors at which it is computed."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Array, Indices
from ..core.errors import ConvergenceError
from ..core.greedy import greedy
from ..distributed.field_parts import FieldParts
from ..distributed.parallel import total
from ..online.lower_bounds import NaturalNorm, SaddlePoint
from ..truth.enclosure import enclose
from ..truth.singular_values import Weakest, exceeds
from .term_spectra import Spectra, rounded_down
from .weakest_states import WeakestStates

logger = logging.getLogger(__name__)

_SHARE = 0.3  # of β, which the bound is to reach at every parameter that it is trained on
_MAX_ANCHORS = 500
_MOST_SIGNED_FIELDS = 5  # each choice of their signs is tried
_BELOW = (0.97, 0.8, 0.4, 0.1, 0.01)  # shares of the eigensolver's β that a proof is tried for
_MARGIN = (
    0.05  # of the spectral ranges: an anchor's reach loses as much, and a run takes 1 / √ of it
)


def inf_sup_bound(spectra: Spectra, points: Array) -> SaddlePoint | NaturalNorm:
    """The bound for a saddle point if a has that structure, and else the natural-norm bound."""
    structure = _saddle_point(spectra, spectra.theta(points))
    anchors = _Natural(spectra) if structure is None else _Saddle(spectra, structure)
    return anchors.train(points)


class _Anchors(ABC):
    """Adds anchors where the lower bound is the least share of an upper one."""

    bound: SaddlePoint | NaturalNorm

    def __init__(self, spectra: Spectra) -> None:
        self.spectra, self.problem = spectra, spectra.problem
        self.states, self.parameters = WeakestStates(spectra), np.empty((0, len(self.problem.box)))

    @abstractmethod
    def extended(self, mu: Array, state: Weakest) -> SaddlePoint | NaturalNorm:
        """The bound with one more anchor."""

    def suspects(self) -> Array:
        """Parameters at which the bound may fail, though it is good on all that were tried."""
        return self.parameters[:0]

    def proved(self, mu: Array, state: Weakest) -> float:
        """A lower bound on β at ``mu``. It does not rest on the eigensolver, which can miss."""
        spectra, problem, theta = self.spectra, self.problem, self.spectra.theta(mu)
        matrix = spectra.whole.combine(theta)
        try:
            for level in (rounded_down(share * state.value, digits=3) for share in _BELOW):
                if exceeds(problem.Y, matrix, level, problem.symmetric):
                    return level - float(np.abs(theta) @ spectra.resolutions)
        finally:
            matrix.destroy()
        raise ConvergenceError(
            f"The inf-sup constant could not be bounded at {problem.box.describe(mu)}."
        )

    def train(self, points: Array) -> SaddlePoint | NaturalNorm:
        centre, known = self.problem.box.centre, 0
        self._anchor(centre, self.states.at(centre))
        if (lost := self._cover(points)) is not None:
            raise ValueError(
                f"With {_MAX_ANCHORS} anchors, the inf-sup constant still has no positive lower "
                f"bound at {self.problem.box.describe(lost)}. Narrow the parameters' ranges, or "
                "give your own bound as coercivity."
            )
        while known < len(self.parameters) < _MAX_ANCHORS:
            known = len(self.parameters)
            if len(suspects := self.suspects()):
                self._cover(suspects)
        logger.info("The %s bound has %d anchors", self.bound.method, len(self.parameters))
        return self.bound

    def _anchor(self, mu: Array, state: Weakest) -> None:
        self.bound = self.extended(mu, state)
        self.parameters = np.vstack([self.parameters, mu])

    def _cover(self, points: Array) -> Array | None:
        """Reach the share at all points. Gives one where the bound is not even positive, if any."""
        thetas, states = self.spectra.theta(points), self.states
        lower, upper = np.full(len(points), -np.inf), states.upper_bounds(thetas, points[0])

        def gaps(indices: Indices) -> Array:
            for part in np.array_split(indices, len(indices) // 256 + 1):
                if len(part := part[lower[part] < _SHARE * upper[part]]):
                    lower[part] = self.bound(points[part], thetas[part])
            return 1 - lower[indices] / upper[indices]

        def enrich(index: int) -> str | None:
            if len(self.parameters) == _MAX_ANCHORS:
                return "too many anchors"
            state, is_open = states.at(mu := points[index]), lower < _SHARE * upper
            is_open[index] = True
            upper[is_open] = np.minimum(upper[is_open], states.upper_bounds(thetas[is_open], mu))
            # Often it was the upper bound that was poor.
            if lower[index] < 1.01 * _SHARE * upper[index]:
                self._anchor(mu, state)
                lower[index] = upper[index]  # settled, whatever could be proved there
            return None

        count, show = len(points), self.problem.comm.rank == 0
        greedy(gaps, enrich, count, 1.001 - _SHARE, "Inf-sup constant", show, batch=count)
        return None if lower.min() > 0 else points[lower.argmin()]


class _Saddle(_Anchors):
    """One anchor already gives a positive bound everywhere, so no parameter is singular."""

    bound: SaddlePoint

    def __init__(self, spectra: Spectra, structure: SaddlePoint) -> None:
        super().__init__(spectra)
        self.bound = structure

    def extended(self, mu: Array, state: Weakest) -> SaddlePoint:
        bound, theta = self.bound, self.spectra.theta(mu)
        beta = self.proved(mu, state) - np.abs(theta) @ bound.slack
        anchors = np.vstack([bound.anchors, theta[bound.terms]])
        return replace(bound, anchors=anchors, betas=np.append(bound.betas, beta))


class _Natural(_Anchors):
    """An anchor's reach ends before any singular parameter, and shrinks near one."""

    bound: NaturalNorm

    def __init__(self, spectra: Spectra) -> None:
        super().__init__(spectra)
        none = np.empty((0, len(spectra.whole.terms)))
        self.bound, self._dips = NaturalNorm(none, np.empty(0), none, none), self.parameters

    def extended(self, mu: Array, state: Weakest) -> NaturalNorm:
        bound, (low, high) = self.bound, self._ranges(mu).T
        self._dips = np.vstack([self._dips, self.states.hunt(mu, state)])
        return NaturalNorm(
            np.vstack([bound.anchors, self.spectra.theta(mu)]),
            np.append(bound.betas, self.proved(mu, state)),
            np.vstack([bound.low, low]),
            np.vstack([bound.high, high]),
        )

    def suspects(self) -> Array:
        """The dips of β, which can be narrower than any sample, and the gaps between anchors."""
        box = self.problem.box
        if not len(box) or len(self.parameters) == 1:
            return self._dips
        units = box.to_unit(self.parameters)
        neighbours = KDTree(units).query(units, min(2 * len(box) + 3, len(units)))[1][:, 1:]
        middles = (units[:, None] + units[neighbours]).reshape(-1, len(box)) / 2
        return np.vstack([self._dips, box.from_unit(np.unique(middles, axis=0))])

    def _ranges(self, mu: Array) -> Array:
        """For each term, the spectrum of the symmetric part of A(μ)⁻¹A_q."""
        Y, terms, solver = self.problem.Y, self.spectra.whole.terms, self.states.forward.at(mu)

        def each(rows: Array, which: Indices, transpose: bool) -> Array:
            pairs = zip(which, rows, strict=True)
            return np.array([Y.apply(terms[q], row, transpose) for q, row in pairs])

        def symmetric_parts(rows: Array, which: Indices) -> Array:
            forth = Y.apply(Y.product, solver.solve(each(rows, which, False)))
            return (forth + each(solver.solve(Y.apply(Y.product, rows), True), which, True)) / 2

        return enclose(self.problem.riesz, symmetric_parts, len(terms), _MARGIN)


def _saddle_point(spectra: Spectra, thetas: Array) -> SaddlePoint | None:
    """The bound without anchors, if the terms have its structure for some signs of the equations."""
    of_terms, count = np.sign(thetas[0]), thetas.shape[1]
    if not (thetas * of_terms > 0).all():
        return None
    for signs in _signs(spectra):
        signed = spectra.signed(signs)
        is_symmetric = np.array([signed.is_symmetric(q) for q in range(count)])
        if is_symmetric.sum() >= count - 1 and all(
            signed.is_semidefinite(q, sign) for q, sign in enumerate(of_terms)
        ):
            terms = np.argsort(is_symmetric, kind="stable")
            # One resolution makes a term semidefinite, and another makes it symmetric.
            return SaddlePoint(terms, np.empty((0, count)), np.empty(0), 2 * spectra.resolutions)
    return None


def _signs(spectra: Spectra) -> Iterator[Array]:
    """±1 on the rows of each field, in all the ways that leave norms as they are."""
    Y = spectra.problem.Y
    fields, image = FieldParts(Y), Y.apply(Y.product, Y.scramble)
    for choice in itertools.product((1.0, -1.0), repeat=min(len(fields), _MOST_SIGNED_FIELDS)):
        signs = fields.spread(np.pad(choice, (0, len(fields) - len(choice)), mode="edge"))
        # Signs commute with rounding, so where fields are not coupled this is exact.
        if not total(Y.comm, np.sum(signs * Y.apply(Y.product, signs * Y.scramble) != image)):
            yield signs
