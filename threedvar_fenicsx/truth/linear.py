"""Linear solvers for the PDE's matrix and for inner products."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..core.arrays import Array
from ..core.errors import ConvergenceError, require_choice
from ..distributed.parallel import total
from ..distributed.space import Space, diagonal_of, multiply

type SolverKind = Literal["auto", "direct", "gamg"]
type Options = Mapping[str, Any]

#: The relative residual at which Krylov methods stop.
RTOL = 1e-12

_LARGEST_DIRECT = {1: np.inf, 2: 2e6, 3: 1e5}  # unknowns, by the dimension of the mesh
_prefixes = (f"threedvar{count}_" for count in itertools.count())
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


def is_direct(space: Space, kind: SolverKind) -> bool:
    """Whether MUMPS is to be used on this space, and not GAMG."""
    require_choice("solver", kind, "auto", "direct", "gamg")
    if kind != "auto":
        return kind == "direct"
    V = space.function_space
    return V is None or space.dimension <= _LARGEST_DIRECT[V.mesh.topology.dim]


class Configuration:
    """Entries of PETSc's options database, under a prefix of their own, while they are needed."""

    def __init__(self, options: Options) -> None:
        self.prefix = next(_prefixes)
        self.options = {key.lstrip("-"): value for key, value in options.items()}

    @contextmanager
    def active(self) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        for key, value in self.options.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            detail = str(error).strip().splitlines()[-1]
            raise ValueError(f"PETSc refused the solver: {detail}. Check petsc_options.") from error
        finally:
            for key in self.options:
                del database[key]


class LinearSolver:
    """Solves with a matrix, which it takes over and to which it applies the Dirichlet conditions.

    Attributes:
        iterations: The most that any right-hand side of the last solve took.
    """

    def __init__(
        self,
        space: Space,
        matrix: PETSc.Mat,
        direct: bool,
        symmetric: bool = True,
        options: Options | None = None,
    ) -> None:
        PETSc.garbage_cleanup(space.comm)  # solvers that went out of use still hold communicators
        self.space, self.matrix, self.symmetric, self.iterations = space, matrix, symmetric, 0
        self._configuration = Configuration(_with_defaults(options or {}, direct, symmetric))
        if self._configuration.options["pc_type"] == "gamg" and space.function_space:
            _attach_rigid_motions(matrix, space.function_space)
        self.ksp = PETSc.KSP().create(space.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(self._configuration.prefix)
        with self._configuration.active():
            self.ksp.setFromOptions()
        self.is_exact = self.ksp.getType() == "preonly"

    def factorise(self) -> None:
        """Prepare to solve with the matrix's present values."""
        space = self.space
        weight, count = total(space.comm, [np.abs(diagonal_of(self.matrix)).sum(), space.size])
        self.matrix.zeroRowsColumns(
            space.fixed + self.matrix.getOwnershipRange()[0], weight / count
        )
        if self.symmetric:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        with self._configuration.active():
            self.ksp.setUp()
        self._is_verified = False

    def is_positive_definite(self) -> bool:
        """Whether all pivots are positive, after a symmetric factorisation."""
        pc = self.ksp.getPC()
        return not pc.getFailedReason() and pc.getFactorMatrix().getInertia()[:2] == (0, 0)

    def solve(self, loads: Array, transpose: bool = False, verify: bool = True) -> Array:
        """The solution for one right-hand side, or for each row."""
        transpose, rows = transpose and not self.symmetric, np.atleast_2d(loads)
        if not len(rows):
            return np.empty_like(rows)
        solve = self._solve_block if self.is_exact and len(rows) > 1 else self._solve_each
        result = self.space.masked(solve(rows, transpose))
        if verify and not self._is_verified:
            # A singular matrix factorises without complaint, and users can choose any solver.
            pair = np.array([multiply(self.matrix, result[-1], transpose) - rows[-1], rows[-1]])
            defect, size = np.sqrt(self.space.paired(pair, pair))
            if not defect <= 1e-5 * size:
                raise ConvergenceError(
                    f"A linear solve did not converge: relative residual {defect / size:.1e}."
                    " Check that the form is coercive, the boundary conditions, and petsc_options."
                )
            self._is_verified = size > 0
        return result.reshape(loads.shape)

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
    """Raise unless the last solve converged."""
    if (reason := ksp.getConvergedReason()) < 0:
        raise ConvergenceError(
            f"A linear solver did not converge ({_REASONS.get(reason, reason)} after "
            f"{ksp.getIterationNumber()} iterations). Check that the form is coercive and check "
            "petsc_options, or try solver='direct'."
        )


def _with_defaults(options: Options, direct: bool, symmetric: bool) -> dict[str, Any]:
    """The user's options, over defaults that suit the preconditioner."""
    options = {key.lstrip("-"): value for key, value in options.items()}
    kind = options.get("pc_type", ("cholesky" if symmetric else "lu") if direct else "gamg")
    defaults: dict[str, Any] = {"pc_type": kind, "ksp_rtol": RTOL, "ksp_atol": 1e-300}
    if kind in ("lu", "cholesky"):
        defaults |= {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
        if options.get("pc_factor_mat_solver_type", "mumps") == "mumps":
            # 13 and 24 make the inertia right; 14 leaves room for delayed pivots.
            defaults |= {f"mat_mumps_icntl_{k}": v for k, v in {13: 1, 24: 1, 14: 60}.items()}
    else:
        defaults |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000}
    if kind == "gamg" and not symmetric:
        defaults |= {"ksp_gmres_restart": 100, "pc_gamg_agg_nsmooths": 0}
    return defaults | options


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
