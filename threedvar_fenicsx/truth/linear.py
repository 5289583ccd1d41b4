"""Linear solvers for the PDE's matrix and for inner products."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..core.arrays import Array
from ..core.errors import ConvergenceError, require_choice
from ..distributed.field_parts import FieldParts
from ..distributed.parallel import total
from ..distributed.space import Space, diagonal_of, row_sums
from .petsc_options import Configuration, Options, without_dashes

type SolverKind = Literal["auto", "direct", "gamg"]

#: The relative residual at which Krylov methods stop.
RTOL = 1e-12
#: From this condition number on, round-off leaves two digits at most: the matrix is singular.
SINGULAR = 1e14

# The most unknowns, by the dimension of the mesh, whose factors fit in a few gigabytes.
_LARGEST_DIRECT = {1: np.inf, 2: 2e6, 3: 1e5}
# Whatever a solver reports, its residual must be this small beside the load,
_LOOSEST_RESIDUAL = 1e-5
# or this small beside the products that cancel in it, as they do at high contrast.
_BACKWARD_ERROR = 10 * RTOL
# Of the loads that are solved for together, of which PETSc and MUMPS make some six copies.
_BLOCK_ENTRIES, _LEAST_BLOCK = 4e6, 4
_FACTORISATIONS = ("lu", "cholesky")
# MUMPS's room for delayed pivots, in per cent. Saddle points can need many times the usual.
_ROOM, _MOST_ROOM = "mat_mumps_icntl_14", 5000
_MUMPS = {
    "mat_mumps_icntl_13": 1,  # no ScaLAPACK at the root, whose pivots would go uncounted
    "mat_mumps_icntl_24": 1,  # count null pivots
    _ROOM: 60,
}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


def can_factorise(space: Space) -> bool:
    """Whether a factorisation of a matrix on this space is affordable."""
    V = space.function_space
    return V is None or space.dimension <= _LARGEST_DIRECT[V.mesh.topology.dim]


def is_direct(space: Space, kind: SolverKind) -> bool:
    """Whether MUMPS is to be used on this space, and not GAMG."""
    require_choice("solver", kind, "auto", "direct", "gamg")
    return can_factorise(space) if kind == "auto" else kind == "direct"


class LinearSolver:
    """Solves with a matrix, which it takes over and to which it applies the Dirichlet conditions.

    Unless the matrix is ``definite``, conjugate gradients are not the default for a user's options.

    Attributes:
        is_exact: Whether it solves by a factorisation.
        iterations: The most that any right-hand side of the last solve took.
        row_sizes: The size of the diagonal entries, or of the row where that entry is zero.
    """

    def __init__(
        self,
        space: Space,
        matrix: PETSc.Mat,
        direct: bool,
        symmetric: bool = True,
        options: Options | None = None,
        definite: bool = True,
    ) -> None:
        PETSc.garbage_cleanup(space.comm)  # solvers that went out of use still hold communicators
        self.space, self.matrix, self.symmetric, self.iterations = space, matrix, symmetric, 0
        given = without_dashes(options or {})
        self._configuration = Configuration(_defaults(given, direct, symmetric, definite), given)
        self._may_read_options = bool(given)
        if self._configuration.options["pc_type"] == "gamg" and space.function_space:
            _attach_rigid_motions(matrix, space.function_space)
        self.ksp = self._new_ksp()
        self.is_exact = (
            self.ksp.getType() == "preonly" and self.ksp.getPC().getType() in _FACTORISATIONS
        )

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.space.comm)
        ksp.setOperators(self.matrix)
        ksp.setOptionsPrefix(self._configuration.prefix)
        with self._configuration.active():
            ksp.setFromOptions()
            is_told = {"pc_fieldsplit_detect_saddle_point", "pc_fieldsplit_0_fields"}
            options = self._configuration.options
            if options["pc_type"] == "fieldsplit" and not is_told & set(options):
                _split_by_fields(ksp.getPC(), self.space, options)
        return ksp

    def factorise(self) -> None:
        """Prepare to solve with the matrix's present values."""
        space, self._is_trusted = self.space, False
        sizes = np.abs(diagonal_of(self.matrix))
        if total(space.comm, np.count_nonzero(sizes == 0)):
            sizes = np.where(sizes > 0, sizes, row_sums(self.matrix))
        weight, count = total(space.comm, [sizes.sum(), space.size])
        typical = weight / count or 1.0
        self.row_sizes = np.where(sizes > 0, sizes, typical)
        self.matrix.zeroRowsColumns(space.fixed + self.matrix.getOwnershipRange()[0], typical)
        if self.symmetric:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp.setOperators(self.matrix)  # or PETSc would put off all but the first factorisation
        with self._configuration.active():
            self.ksp.setUp()
        if self.ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            options = self._configuration.options
            if (room := int(str(options.get(_ROOM, _MOST_ROOM)))) >= _MOST_ROOM:
                raise MemoryError("The factorisation ran out of memory. Use more MPI ranks.")
            options[_ROOM] = 4 * room + 20
            self.ksp.destroy()
            self.ksp = self._new_ksp()
            self.factorise()

    def negative_pivots(self) -> int | None:
        """How many a symmetric factorisation has met; None if it has met a zero."""
        pc = self.ksp.getPC()
        if pc.getFailedReason():
            return None
        negative, zero, _ = pc.getFactorMatrix().getInertia()
        return None if zero else int(negative)

    def is_positive_definite(self) -> bool:
        """Whether all pivots are positive, after a symmetric factorisation."""
        return self.negative_pivots() == 0

    def is_singular(self) -> bool:
        """Whether round-off in the matrix would leave a solution hardly a digit.

        A singular matrix often factorises without complaint. So this takes a solution x, and
        measures A⁻¹|A||x| against it: Skeel's condition number, which no unit can change.
        """
        space, pc = self.space, self.ksp.getPC()
        if self.is_exact:
            if pc.getFailedReason():
                return True
            if pc.getFactorSolverType() == "mumps" and pc.getFactorMatrix().getMumpsInfog(28):
                return True  # it has met null pivots
        weights = np.sqrt(self.row_sizes)
        x = self.solve(space.masked(weights * (1 + space.gaussian)), verify=not self.is_exact)
        # Random factors keep the terms of a row from cancelling.
        sizes = np.abs(space.apply(self.matrix, x * space.gaussian))
        pair = weights * np.array([x, self.solve(np.copysign(sizes, x), verify=False)])
        size, change = np.sqrt(space.paired(pair, pair))
        return not change <= SINGULAR * size < np.inf

    def cycle(self, values: Array, transpose: bool) -> Array:
        """One application of the preconditioner."""
        pc, (result, load) = self.ksp.getPC(), self.matrix.createVecs()
        load.array_w[:] = values
        with self._reading_options():
            (pc.applyTranspose if transpose else pc.apply)(load, result)
        values = self.space.masked(result.array_r.copy())
        result.destroy()
        load.destroy()
        return values

    @contextmanager
    def _reading_options(self) -> Iterator[None]:
        """Nested solvers read some of their options only when they first run."""
        if not self._may_read_options:
            yield
            return
        with self._configuration.active():
            yield
        self._may_read_options = False
        self._configuration.warn_of_unread(self.space.comm)

    def solve(self, loads: Array, transpose: bool = False, verify: bool = True) -> Array:
        """The solution for one right-hand side, or for each row."""
        transpose, rows = transpose and not self.symmetric, np.atleast_2d(loads)
        if not len(rows):
            return np.empty_like(rows)
        solve = self._solve_block if self.is_exact and len(rows) > 1 else self._solve_each
        with self._reading_options():
            result = self.space.masked(solve(rows, transpose))
        for solution, load in zip(result, rows, strict=True):
            if verify and not self._is_trusted:
                self._verify(solution, load, transpose)
        return result.reshape(loads.shape)

    def _verify(self, solution: Array, load: Array, transpose: bool) -> None:
        """Check the true residual, since options can make a solver report anything."""
        residual = self.space.apply(self.matrix, solution, transpose) - load
        parts = np.array([residual, load, self.row_sizes * solution])
        defect, size, products = np.sqrt(self.space.paired(parts, parts / self.row_sizes))
        if not defect <= _LOOSEST_RESIDUAL * size + _BACKWARD_ERROR * products < np.inf:
            raise ConvergenceError(
                f"A linear solve did not converge: relative residual {defect / size:.1e}."
                " Check the boundary conditions and petsc_options, or try solver='direct'."
            )
        self._is_trusted = self.is_exact and size > 0

    def _solve_each(self, rows: Array, transpose: bool) -> Array:
        result, (solution, load) = np.empty_like(rows), self.matrix.createVecs()
        self.iterations = 0
        for row, out in zip(rows, result, strict=True):
            load.array_w[:] = row
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(load, solution)
            require_converged(self.ksp)
            self.iterations = max(self.iterations, self.ksp.getIterationNumber())
            out[:] = solution.array_r
        solution.destroy()
        load.destroy()
        return result

    def _solve_block(self, rows: Array, transpose: bool) -> Array:
        step = max(int(_BLOCK_ENTRIES / self.matrix.getSize()[0]), _LEAST_BLOCK)
        if len(rows) <= step:
            return self._solve_together(rows, transpose)
        result = np.empty(rows.shape)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            result[part] = self._solve_together(rows[part], transpose)
        return result

    def _solve_together(self, rows: Array, transpose: bool) -> Array:
        sizes = (self.matrix.getSizes()[0], (PETSc.DECIDE, len(rows)))
        loads = PETSc.Mat().createDense(sizes, comm=self.space.comm).setUp()
        loads.getDenseArray()[:] = rows.T
        loads.assemble()
        solutions = loads.duplicate()
        (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(loads, solutions)
        require_converged(self.ksp)
        result, self.iterations = solutions.getDenseArray(readonly=True).T.copy(), 1
        loads.destroy()
        solutions.destroy()
        return result

    def destroy(self) -> None:
        """Free the factorisation and the matrix now. Collective."""
        self.ksp.destroy()
        self.matrix.destroy()


def require_converged(ksp: PETSc.KSP) -> None:
    """Raise unless the last solve passed a test of convergence, or needed none."""
    reason = ksp.getConvergedReason()
    ran_out = reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and ksp.getType() != "preonly"
    if reason < 0 or ran_out:
        cause = "its test was switched off" if ran_out else _REASONS.get(reason, reason)
        raise ConvergenceError(
            f"A linear solver did not converge ({cause}, after {ksp.getIterationNumber()} "
            "iterations). Check the boundary conditions and petsc_options, or try solver='direct'."
        )


def _defaults(given: Options, direct: bool, symmetric: bool, definite: bool) -> dict[str, object]:
    """The options that suit the preconditioner, be it the user's or ours."""
    kind = given.get("pc_type", ("cholesky" if symmetric else "lu") if direct else "gamg")
    defaults: dict[str, object] = {"pc_type": kind, "ksp_rtol": RTOL, "ksp_atol": 1e-300}
    if kind in _FACTORISATIONS:
        return defaults | {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"} | _MUMPS
    defaults["ksp_max_it"] = 2000
    if symmetric and definite and kind != "fieldsplit":
        # The natural norm is near the error's energy norm, in any units.
        return defaults | {"ksp_type": "cg"} | ({} if given else {"ksp_norm_type": "natural"})
    defaults |= {"ksp_type": "gmres", "ksp_gmres_restart": 100}
    if kind == "fieldsplit":
        defaults["ksp_type"] = "fgmres"  # its blocks may be solved by Krylov methods
    if kind == "gamg":
        defaults["pc_gamg_agg_nsmooths"] = 0
    return defaults


def _split_by_fields(pc: PETSc.PC, space: Space, options: Options) -> None:
    """Name the fields 0, 1, …. The last one's product preconditions a Schur complement."""
    fields, start = FieldParts(space), space.product.getOwnershipRange()[0]
    if len(fields) < 2:
        raise ValueError("pc_type='fieldsplit' needs a state of several fields.")
    masks = fields.masks
    is_schur = options.get("pc_fieldsplit_type") == "schur"
    if is_schur:
        masks = np.array([masks[:-1].sum(axis=0), masks[-1]])
    entries = [(start + np.flatnonzero(mask)).astype(PETSc.IntType) for mask in masks]
    sets = [PETSc.IS().createGeneral(indices, space.comm) for indices in entries]
    pc.setFieldSplitIS(*((str(index), entry) for index, entry in enumerate(sets)))
    if is_schur and "pc_fieldsplit_schur_precondition" not in options:
        product = space.product.createSubMatrix(sets[1], sets[1])
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, product)


def _attach_rigid_motions(matrix: PETSc.Mat, V: fem.FunctionSpace) -> None:
    """Tell multigrid the motions that cost no strain energy, if V is a space of displacements."""
    dim = V.mesh.geometry.dim
    if dim == 1 or V.dofmap.index_map_bs != dim:
        return
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
    motions = [np.tile(unit, (len(x), 1)) for unit in np.eye(dim)]
    for i, j in itertools.combinations(range(dim), 2):
        motions.append(np.zeros_like(x))
        motions[-1][:, i], motions[-1][:, j] = -x[:, j], x[:, i]
    vectors: list[PETSc.Vec] = []
    for motion in motions:
        vector = matrix.createVecRight()
        vector.array_w[:] = motion.ravel()
        for earlier in vectors * 2:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=V.mesh.comm))
