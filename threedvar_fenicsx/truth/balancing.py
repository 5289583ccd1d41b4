"""The default inner product, with fields and equations weighted so that their units drop out.

Let N hold the norms of the blocks of A, and G those of A⁻¹. If the fields have the sizes s, their
equations have the sizes r = Ns. Dividing by both leaves a matrix whose condition number is the most
that GNs exceeds s, and at best the spectral radius of GN (Bauer, 1963). We take the sizes that the
fields have in a typical solution, and raise them until the condition is near that best.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..distributed.field_parts import FieldParts
from ..distributed.space import Space, is_symmetric, scaled
from ..model.operators import Operator
from ..model.pde import AssembledModel
from .linear import LinearSolver
from .natural_product import natural_product, uneven_load
from .riesz import Riesz, riesz_map
from .singularity import require_regular, singular

#: Fields whose norms differ by more than this cost the bounds too many digits.
UNBALANCED = 1e3
# Equations whose weights would differ by less than this are left as they are.
_ALIKE = 4.0
_NEAR_BEST = 1.1  # times the best condition number; a field grows by 11 at most for no reason
_SWEEPS = 200  # after which 1.1 to that power has left nothing
_POWER_STEPS = 3  # give a norm within a factor of two, and the same on any number of ranks


class Balanced(NamedTuple):
    """A model with the inner product that is to be used.

    Attributes:
        is_energy: Whether that is the symmetric part of A at the centre.
        equation_weights: What each row of a, b and f has been multiplied by, if by anything.
    """

    model: AssembledModel
    riesz: Riesz
    is_energy: bool
    equation_weights: Array | None = None


def balanced(model: AssembledModel, direct: bool) -> Balanced:
    """The model as it is, if it has its own product, or a good one in its symmetric part."""
    Y, riesz = model.Y, riesz_map(model.Y, direct)
    if riesz and not model.has_default_product:
        return Balanced(model, riesz, is_energy=False)
    if model.has_users_product:
        raise ValueError(
            "product is not positive definite. Add an L² term or a Dirichlet condition."
        )
    fields = FieldParts(Y)
    if riesz and len(fields) == 1:
        return Balanced(model, riesz, is_energy=True)

    direct = riesz is None or riesz.solver.is_exact
    with _Sizes(model, fields, direct, is_energy=riesz is not None) as sizes:
        if riesz and sizes.imbalance() <= UNBALANCED:
            return Balanced(model, riesz, is_energy=True)
        of_fields, of_equations = sizes.settled()
        weights = of_fields[0] * of_equations[0] / (of_fields * of_equations)
        # A symmetric matrix loses nothing of its condition if it is scaled alike on both sides.
        if weights.max() <= (UNBALANCED**2 if sizes.is_symmetric else _ALIKE) * weights.min():
            weights[:] = 1
        product = scaled(sizes.space.product, fields.spread(weights * of_equations / of_fields))
    if riesz:
        riesz.solver.destroy()
    model = replace(model, Y=Space(Y.comm, product, Y.function_space, Y.fixed))
    riesz = _required_riesz(model, model.Y, direct)
    if (weights == 1).all():
        return Balanced(model, riesz, is_energy=False)
    rows = fields.spread(weights)
    forms: dict[str, Any] = {
        name: form.scaled(rows) for name, form in vars(model).items() if isinstance(form, Operator)
    }
    return Balanced(replace(model, **forms), riesz, False, rows)


def imbalance(model: AssembledModel, direct: bool) -> float:
    """The ratio of the largest field's norm to the smallest's, in the model's own product."""
    if len(fields := FieldParts(model.Y)) == 1:
        return 1.0
    with _Sizes(model, fields, direct, is_energy=True) as sizes:
        return sizes.imbalance()


def _required_riesz(model: AssembledModel, space: Space, direct: bool) -> Riesz:
    if riesz := riesz_map(space, direct):
        return riesz
    raise singular(space, model.a.assemble(model.box.centre), model.box.describe(model.box.centre))


class _Sizes:
    """Measures the fields at the centre of the parameters. Leaving its block frees its solvers.

    Attributes:
        space: Y, with a product that does not couple the fields.
    """

    def __init__(
        self, model: AssembledModel, fields: FieldParts, direct: bool, is_energy: bool
    ) -> None:
        self._model, self._fields, self._direct = model, fields, direct
        Y, centre = model.Y, model.box.centre
        self._A = model.a.assemble(centre)
        self.is_symmetric = is_symmetric(self._A, Y)
        self._solver = LinearSolver(Y, self._A.copy(), direct, self.is_symmetric)
        self._solver.factorise()
        require_regular(self._solver, model.box.describe(centre))
        if is_energy:
            product = fields.diagonal_blocks(Y.product, np.ones(len(fields)))
        else:
            product = natural_product(Y, fields, self._A, Y.product)
        self.space = Space(Y.comm, product, Y.function_space, Y.fixed)
        self._typical = self._typical_sizes()
        self._settled: tuple[Array, Array] | None = None

    def __enter__(self) -> "_Sizes":
        return self

    def __exit__(self, *exception: object) -> None:
        self._solver.destroy()
        self._A.destroy()

    def imbalance(self) -> float:
        """The ratio of the largest size to the smallest."""
        sizes = self._typical[0]
        if not 0 < sizes.max() <= UNBALANCED * sizes.min():
            sizes = self.settled()[0]  # a field may be small by chance
        return float(sizes.max() / sizes.min())

    def settled(self) -> tuple[Array, Array]:
        """The sizes s of the fields and r of their equations."""
        if self._settled is None:
            N, G = self._block_norms()
            sizes, of_correction = (_raised(seed, G @ N) for seed in self._typical)
            # The correction has no scale, so it speaks only for fields that the source misses.
            if (both := (sizes > 0) & (of_correction > 0)).any():
                of_correction *= (sizes[both] / of_correction[both]).min()
            sizes = np.where(sizes > 0, sizes, of_correction)
            if not sizes.all():
                sizes = _raised(np.where(sizes > 0, sizes, sizes.max() or 1.0), G @ N)
            self._settled = sizes, N @ sizes
        return self._settled

    def _typical_sizes(self) -> Array:
        """Each field's norm in the response to the source, and in that to some correction."""
        model, Y, U = self._model, self.space, self._model.U
        mu = model.box.from_unit(
            np.full(len(model.box), 0.618)
        )  # a source may vanish at the centre
        lift = model.boundary.coefficients(mu) @ model.boundary.terms
        unit = np.ones(1 if Y.comm.rank == 0 else 0)
        source = model.f.apply(mu, unit, Y) - Y.apply(self._A, lift)
        states = self._solver.solve(np.array([source, model.b.apply(mu, 1 + U.scramble, Y)]))
        states[0] += lift
        return np.array([Y.norms(self._fields.masks * state) for state in states])

    def _block_norms(self) -> tuple[Array, Array]:
        Y, A, solver = self.space, self._A, self._solver
        riesz = _required_riesz(self._model, Y, self._direct).solver
        start = riesz.solve(uneven_load(Y))

        def norms(operator: Callable[[Array, bool], Array]) -> Array:
            columns = [self._column(operator, mask, start) for mask in self._fields.masks]
            return np.column_stack(columns)

        N = norms(lambda rows, transpose: riesz.solve(Y.apply(A, rows, transpose), verify=False))
        G = norms(lambda rows, transpose: solver.solve(Y.apply(Y.product, rows), transpose, False))
        riesz.destroy()
        return N, G

    def _column(self, operator: Callable[[Array, bool], Array], mask: Array, start: Array) -> Array:
        """The norms of the blocks that take one field to each, by power iteration.

        They only choose weights, so no bound rests on them. SLEPc would take several times the
        solves, one block at a time, and stop at a step that depends on the number of ranks.
        """
        masks = self._fields.masks
        rows = np.tile(mask * start, (len(masks), 1))
        for step in range(_POWER_STEPS):
            if step:
                rows = mask * operator(self._normalised(rows), True)
            rows = masks * operator(self._normalised(rows), False)
        return self.space.norms(rows)

    def _normalised(self, rows: Array) -> Array:
        norms = self.space.norms(rows)
        return rows / np.where(norms > 0, norms, 1.0)[:, None]


def _raised(sizes: Array, K: Array) -> Array:
    """s = Σ (K / ρ)ᵏ sizes, which has Ks ≤ ρs, for ρ a little above the spectral radius of K."""
    K, result = K / (_NEAR_BEST * np.abs(np.linalg.eigvals(K)).max()), sizes
    for _ in range(_SWEEPS):
        result = sizes + K @ result
    return result
