"""The reduced spaces and all that is projected on them, grown one vector at a time.

Residual norms follow Buhr, Engwer, Ohlberger and Rave (2014): every term's Riesz representative is
kept as coordinates in one orthonormal basis, so no digits are lost to a squared norm.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.lifting import source_coefficients
from ..core.output_map import OutputMap
from ..core.recent import Recent
from ..distributed.basis import Basis
from ..distributed.scratch import ScratchBasis
from ..inference.metric import NormBound
from ..online.galerkin import ReducedOperator
from ..online.least_residual import LeastResidualOperator
from ..online.lower_bounds import Coercivity
from ..online.projection import Projection
from ..truth.discretisation import Discretisation
from ..truth.observation import Observation
from ..truth.spectrum import norm_bound
from .interpolation import Affine

_BLOCK_ENTRIES = 1e7  # of the vectors that are worked on at once; some ten copies of them are made
_NEW = 1e-14  # the least relative part of a vector outside a basis that is more than round-off
_NEW_CORRECTION = 1e-10  # the same for a correction, which carries a solver's error


def _padded(array: Array, width: int) -> Array:
    """The array with zeros appended to its last axis."""
    if array.shape[-1] == width:
        return array
    result = np.zeros((*array.shape[:-1], width))
    result[..., : array.shape[-1]] = array
    return result


def _stacked(old: Array, new: Array) -> Array:
    """Coordinates joined along their second axis, in the basis as it has grown since."""
    width = max(old.shape[-1], new.shape[-1])
    return np.concatenate([_padded(old, width), _padded(new, width)], axis=1)


class Loads:
    """Functionals on Y, indexed by affine term and by load.

    Attributes:
        reduced: Their values on the basis of Y_R.
        residual: The coordinates of their Riesz representatives.
    """

    def __init__(self, terms: int, size: int) -> None:
        self.rows = np.empty((terms, 0, size))
        self.reduced, self.residual = np.empty((terms, 0, 0)), np.empty((terms, 0, 0))


class Projector:
    """Y_R and U_R, with the operators and their residual terms on them.

    Attributes:
        basis: Of Y_R.
        corrections: An orthonormal basis of U_R, as vectors of U.
        slack_a: How far each term of a may be from the truth's.
    """

    def __init__(self, problem: Discretisation, a: Affine, b: Affine, f: Affine) -> None:
        self.problem, self._affine = problem, (b, f)
        self.A, self.B, self.F = a.operator, b.operator, f.operator
        Y, count = problem.Y, len(self.A.terms)
        self.basis, self.corrections = Basis(Y), Basis(problem.U)
        self._riesz, self._riesz_U = ScratchBasis(Y), Basis(problem.U)
        self.a = np.empty((count, 0, 0))
        self.residual_a = np.empty((count, 0, 0))
        self.residual_transposed: Array | None = None
        self.has_adjoints, self.is_coercive = False, True
        self._operator = Recent[ReducedOperator]()
        self._in_U = np.empty((len(self.B.terms), 0, 0))  # b_q(·, ζ), as far as it is up to date
        self._corrections_in_U = np.empty((1, 0, 0))
        self.slack_a = np.array([problem.slack(term) for term in self.A.terms]) + a.slack

        sources = [Y.apply(term, problem.unit) for term in self.F.terms]
        sources += [-Y.apply(term, lift) for lift in problem.lifts for term in self.A.terms]
        self.f, self.b = Loads(len(sources), Y.size), Loads(len(self.B.terms), Y.size)
        self.sensors = Loads(1, Y.size)
        self.add_loads(self.f, np.array(sources)[:, None])

    def theta_f(self, mu: Array) -> Array:
        """The coefficients of f and of the lifting."""
        f, a = self.F.coefficients(mu), self.A.coefficients(mu)
        return source_coefficients(f, self.problem.theta_g(mu), a)

    @property
    def operator(self) -> ReducedOperator:
        """The reduced operator as it now stands."""

        def make() -> ReducedOperator:
            kind = ReducedOperator if self.is_coercive else LeastResidualOperator
            return kind(
                self.problem.box, self.problem.symmetric, self.has_adjoints, **self._terms()
            )

        return self._operator.get((self.b.residual.shape, len(self.basis), self.has_adjoints), make)

    def _terms(self) -> dict[str, Any]:
        terms = {
            "a": self.a,
            "b": self.b.reduced,
            "f": self.f.reduced[:, 0],
            "residual_a": self.residual_a,
            "residual_transposed": self.residual_transposed,
            "residual_b": self.b.residual,
            "residual_f": self.f.residual[:, 0],
        }
        return {name: None if x is None else np.ascontiguousarray(x) for name, x in terms.items()}

    def start_adjoints(self, observation: Observation) -> None:
        """From now on, keep what the residuals of these sensors' adjoints need."""
        self.has_adjoints = True
        if not self.problem.symmetric:
            self.residual_transposed = np.empty((len(self.a), 0, 0))
            for part in self._blocks(len(self.basis), len(self.a)):
                coordinates = self._represent(self._images(self.basis.rows[part], True))
                self.residual_transposed = _stacked(self.residual_transposed, coordinates)
        self.add_loads(self.sensors, observation.rows()[None])

    def _images(self, vectors: Array, transpose: bool) -> Array:
        return np.array([self.problem.Y.apply(term, vectors, transpose) for term in self.A.terms])

    def add_loads(self, loads: Loads, rows: Array) -> None:
        """Add functionals, given by term and load."""
        for part in self._blocks(rows.shape[1], len(rows)):
            loads.residual = _stacked(loads.residual, self._represent(rows[:, part]))
        loads.rows = np.concatenate([loads.rows, rows], axis=1)
        loads.reduced = _stacked(loads.reduced, self.problem.Y.dot(rows, self.basis.rows))
        self._align()

    def add_corrections(self, vectors: Array) -> int:
        """Extend U_R, and say by how much."""
        before = len(self.corrections)
        self.corrections.add(vectors, _NEW_CORRECTION)
        if len(new := self.corrections.rows[before:]):
            self.add_loads(self.b, np.array([self.problem.Y.apply(B, new) for B in self.B.terms]))
        return len(new)

    def add_states(self, vectors: Array) -> int:
        """Extend Y_R, and say by how much."""
        return sum(self._extend(vectors[part]) for part in self._blocks(len(vectors), len(self.a)))

    def _blocks(self, count: int, terms: int) -> list[slice]:
        step = max(int(_BLOCK_ENTRIES / terms / self.problem.Y.dimension), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _extend(self, vectors: Array) -> int:
        Y, before = self.problem.Y, len(self.basis)
        self.basis.add(vectors, max(_NEW, self.problem.roundoff / 100))
        if not len(new := self.basis.rows[before:]):
            return 0
        images = self._images(new, transpose=False)
        columns = rows = Y.dot(images, self.basis.rows)
        coordinates = self._represent(images)
        self.residual_a = _stacked(self.residual_a, coordinates)
        if not self.problem.symmetric:
            images = self._images(new, transpose=True)
            rows = Y.dot(images, self.basis.rows)
        if self.residual_transposed is not None:
            self.residual_transposed = _stacked(self.residual_transposed, self._represent(images))
        self.a = _stacked(self.a, rows)
        self.a[:, :, before:] = columns.mT
        for loads in (self.f, self.b, self.sensors):
            loads.reduced = np.concatenate([loads.reduced, Y.dot(loads.rows, new)], axis=-1)
        self._align()
        return len(new)

    def _represent(self, functionals: Array) -> Array:
        terms, count, size = functionals.shape
        vectors = self.problem.riesz.solve(functionals.reshape(terms * count, size))
        coordinates = self._riesz.add(vectors, self.problem.roundoff / 16)
        return coordinates.reshape(terms, count, len(self._riesz))

    def _align(self) -> None:
        width = max(len(self._riesz), 1)
        self.residual_a = _padded(self.residual_a, width)
        if self.residual_transposed is not None:
            self.residual_transposed = _padded(self.residual_transposed, width)
        for loads in (self.f, self.b, self.sensors):
            loads.residual = _padded(loads.residual, width)

    def release(self) -> None:
        """Free the Riesz representatives, the largest array, once the spaces are final."""
        del self._riesz

    @property
    def is_complete(self) -> bool:
        """Whether U_R = U."""
        return len(self.corrections) == self.problem.U.dimension

    def pulled_back(self) -> tuple[Array, Array]:
        """Each b_q(·, ζ) in orthonormal coordinates of U: whole, and less its part in U_R."""
        U, (terms, known, _) = self.problem.U, self._in_U.shape
        if len(new := self.basis.rows[known:]):
            functionals = np.vstack([U.apply(B, new, True) for B in self.B.terms])
            coordinates = self._riesz_U.add(self.problem.riesz_U.solve(functionals), _NEW)
            self._in_U = _stacked(
                self._in_U, coordinates.reshape(terms, len(new), len(self._riesz_U))
            )
        if len(new := self.corrections.rows[self._corrections_in_U.shape[1] :]):
            self._corrections_in_U = _stacked(
                self._corrections_in_U, self._riesz_U.add(new, _NEW)[None]
            )
        whole = _padded(self._in_U, len(self._riesz_U))
        spanned = _padded(self._corrections_in_U[0], len(self._riesz_U))
        return whole, whole - whole @ spanned.T @ spanned

    def _norms_of_b(self, without: Array | None = None) -> Array:
        problem = self.problem
        return np.array(
            [norm_bound(problem.riesz_U, problem.riesz, B, without) for B in self.B.terms]
        )

    @cached_property
    def _b_norms(self) -> Array:
        return self._norms_of_b()

    def projection(
        self,
        coercivity: Coercivity,
        observation: Observation,
        outputs: tuple[OutputMap, Array, Array],
    ) -> Projection:
        """The reduced model's arrays. ``outputs`` has the terms and their dual norms."""
        problem, (b, f), (output_map, output_terms, output_norms) = (
            self.problem,
            self._affine,
            outputs,
        )
        roundoff, norms = problem.roundoff, observation.norms
        arrays: dict[str, Any] = {
            "sensors": observation.read(self.basis.rows).T,
            "sensor_offsets": observation.on_lifts,
            "outputs": problem.Y.dot(output_terms, self.basis.rows),
            "output_offsets": problem.Y.dot(problem.lifts, output_terms),
            "lift_gram": problem.lift_gram,
            "lift_scales": problem.lift_scales,
            "output_norms": output_norms,
            "b_norms": self._b_norms,
            "b_norms_outside": 0 * self._b_norms
            if self.is_complete
            else self._norms_of_b(self.corrections.rows),
            "slack_a": self.slack_a,
            "slack_b": (roundoff + problem.mode_roundoff) * self._b_norms + b.slack,
            "slack_f": roundoff * np.linalg.norm(self.f.residual[:, 0], axis=1)
            + _padded(f.slack, len(self.f.rows)),
        }
        arrays |= (
            {"sensor_scales": norms.scales} if isinstance(norms, NormBound) else {"gram": norms}
        )
        if self.has_adjoints:
            arrays["residual_sensors"] = self.sensors.residual[0]
            if not self.is_complete:
                arrays["residual_u"] = self.pulled_back()[1]
        arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        return Projection(
            box=problem.box,
            theta_a=self.A.coefficients,
            theta_b=self.B.coefficients,
            theta_f=self.F.coefficients,
            theta_g=problem.theta_g,
            output_map=output_map,
            coercivity=coercivity,
            is_complete=self.is_complete,
            is_symmetric=problem.symmetric,
            is_coercive=self.is_coercive,
            has_adjoints=self.has_adjoints,
            roundoff=roundoff,
            **self._terms(),
            **arrays,
        )
