"""Building a lower bound on the inf-sup constant β, from anchors at which it is computed."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np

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
_BATCH = 256  # parameters at which all anchors are tried at once
_MOST_SIGNED_FIELDS = 5  # each choice of their signs is tried
_BELOW = (0.97, 0.8, 0.4, 0.1, 0.01)  # shares of the eigensolver's β that a proof is tried for
# Of the spectral ranges. An anchor's reach loses as much, and a Lanczos run takes 1 / √ of it.
_MARGIN = 0.05
_EDGE = 0.1  # of β at an anchor: where its own bound has fallen to this, another must take over
_HALVINGS = 40  # find that place, however near a resonance the anchor is
_FRESH = 4096  # parameters that are searched for holes in each round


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
        """A lower bound on β at ``mu``. It does not rest on the eigensolver, which can miss.

        It is positive, or else its product with a negative share would pass for a bound.
        """
        spectra, problem, theta = self.spectra, self.problem, self.spectra.theta(mu)
        matrix, resolution = spectra.whole.combine(theta), np.abs(theta) @ spectra.resolutions
        try:
            for level in (rounded_down(share * state.value, digits=3) for share in _BELOW):
                if level > resolution and exceeds(problem.Y, matrix, level, problem.symmetric):
                    return float(level - resolution)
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

    def values(self, points: Array) -> Array:
        """The bound so far, at each row."""
        parts = np.array_split(points, len(points) // _BATCH + 1)
        return np.concatenate([self.bound(part, self.spectra.theta(part)) for part in parts])

    def _anchor(self, mu: Array, state: Weakest) -> None:
        self.bound = self.extended(mu, state)
        self.parameters = np.vstack([self.parameters, mu])

    def _cover(self, points: Array) -> Array | None:
        """Reach the share at all points. Gives one where the bound is not even positive, if any."""
        thetas, states = self.spectra.theta(points), self.states
        lower, upper = np.full(len(points), -np.inf), states.upper_bounds(thetas, points[0])

        def gaps(indices: Indices) -> Array:
            if len(short := indices[lower[indices] < _SHARE * upper[indices]]):
                lower[short] = self.values(points[short])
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
        self._edges, self._levels = self.parameters, np.empty(0)

    def extended(self, mu: Array, state: Weakest) -> NaturalNorm:
        self._dips = np.vstack([self._dips, self.states.hunt(mu, state)])
        theta, beta, (low, high) = (
            self.spectra.theta(mu),
            self.proved(mu, state),
            self._ranges(mu).T,
        )
        own = NaturalNorm(theta[None], np.array([beta]), low[None], high[None])
        edges = self._reach(own, mu)
        self._edges = np.vstack([self._edges, edges])
        self._levels = np.append(self._levels, np.full(len(edges), _EDGE * beta))
        pairs = zip(astuple(self.bound), astuple(own), strict=True)
        return NaturalNorm(*map(np.concatenate, pairs))

    def suspects(self) -> Array:
        """The dips of β, which can be narrower than any sample, and the holes between anchors."""
        fresh = self.problem.box.sobol(_FRESH, seed=len(self.parameters))
        points = np.vstack([self._edges, fresh])
        is_weak = self.values(points) <= np.pad(self._levels, (0, len(fresh)))
        dips, self._dips = self._dips, self._dips[:0]
        self._edges, self._levels = self._edges[:0], self._levels[:0]
        return np.vstack([dips, points[is_weak]])

    def _reach(self, own: NaturalNorm, mu: Array) -> Array:
        """Where an anchor's own bound gives out along each axis, unless that is outside the box."""
        box, axes = self.problem.box, np.vstack([np.eye(len(mu))] * 2)
        start = box.to_unit(mu)
        steps = axes * (np.repeat([0, 1], len(mu))[:, None] - start)  # to the walls
        near, far = np.zeros(len(steps)), np.ones(len(steps))
        for _ in range(_HALVINGS if len(mu) else 0):
            middle = (near + far) / 2
            points = box.from_unit(start + middle[:, None] * steps)
            holds = own(points, self.spectra.theta(points)) > _EDGE * own.betas[0]
            near, far = np.where(holds, middle, near), np.where(holds, far, middle)
        return box.from_unit(start + far[:, None] * steps)[far < 1]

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
    """The bound without anchors, if some signs of the equations give a its structure."""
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
