"""Hilbert spaces of distributed vectors.

A vector is a NumPy row of the entries that this rank owns, so that work on many vectors is dense
linear algebra and one reduction.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.special import ndtri

from ..core.arrays import Array, Indices
from .cells import cell_labels
from .parallel import free_with, total

_PRIME = 1_000_003  # the squares of its remainders are exact in floating point
_SPLITMIX = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)  # SplitMix64's constants
_ASYMMETRY = 1e-13  # what round-off leaves in a row of a few hundred entries


class Space:
    """The state space Y or the correction space U.

    Attributes:
        product: The inner product, with Dirichlet rows and columns still in place.
        function_space: The DOLFINx space; None for a span of expressions, which lives on rank 0.
        fixed: The owned Dirichlet entries, which are zero in every vector and functional.
        size: The number of owned entries.
        dimension: The number of free entries on all ranks.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        product: PETSc.Mat,
        function_space: fem.FunctionSpace | None = None,
        fixed: Indices | None = None,
    ) -> None:
        self.comm, self.product, self.function_space = comm, product, function_space
        self.fixed = np.empty(0, dtype=np.int32) if fixed is None else fixed
        self.size = product.getLocalSize()[0]
        self.dimension = comm.allreduce(self.size - len(self.fixed))
        self._template = function_space and fem.Function(function_space)
        if function_space is not None:
            free_with(function_space.mesh, product)

    def masked(self, rows: Array) -> Array:
        """``rows``, with the Dirichlet entries zeroed in place."""
        rows[..., self.fixed] = 0
        return rows

    def apply(self, matrix: PETSc.Mat, rows: Array, transpose: bool = False) -> Array:
        """The functionals on this space that ``matrix`` makes of ``rows``."""
        return self.masked(multiply(matrix, rows, transpose))

    def dot(self, left: Array, right: Array) -> Array:
        """The Euclidean products of each left row with each right row."""
        return total(self.comm, left @ right.T)

    def paired(self, left: Array, right: Array) -> Array:
        """The Euclidean products of corresponding rows."""
        return total(self.comm, np.einsum("...i,...i->...", left, right))

    def inner(self, left: Array, right: Array) -> Array:
        """The inner products of each left row with each right row."""
        return self.dot(left, multiply(self.product, right))

    def norms(self, rows: Array) -> Array:
        """The norm of each row."""
        return np.sqrt(np.abs(self.paired(rows, multiply(self.product, rows))))

    def function(self, values: Array, name: str) -> fem.Function:
        """A vector as a Function."""
        assert self._template is not None
        function = self._template.copy()  # unlike a new Function, it takes no new communicator
        function.name = name
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def identity(self) -> Array:
        """All unit vectors; for a space of modest dimension."""
        start = self.product.getOwnershipRange()[0]
        return np.eye(self.product.getSize()[0], self.size, -start)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of the inner product."""
        return diagonal_of(self.product)

    @cached_property
    def unit_entries(self) -> Array:
        """For each entry, the value that has norm 1; zero for a fixed one that has no norm."""
        return np.where(self.diagonal > 0, self.diagonal, np.inf) ** -0.5

    def row_sizes(self, matrix: PETSc.Mat) -> Array:
        """Σ_j |A_ij| s_j / s_i for the ``unit_entries`` s: row sums in which units drop out.

        For a symmetric |A| these d give |x|ᵀ|A||x| ≤ Σ d_i x_i², by Schur's test.
        """
        sums = row_sums(in_units := scaled(matrix, self.unit_entries, self.unit_entries))
        in_units.destroy()
        return sums * self.diagonal

    @cached_property
    def scramble(self) -> Array:
        """A vector with no symmetry, which does not depend on the number of ranks.

        It starts iterations, and stands in for all vectors where a property is probed.
        """
        if self.function_space is None:
            return np.sin(np.arange(1.0, self.size + 1) ** 2)
        return self.masked(np.sin((self._labels() % _PRIME) ** 2) + 0.1)

    @cached_property
    def gaussian(self) -> Array:
        """Pseudo-random standard normal entries, which do not depend on the number of ranks."""
        bits = self._labels().astype(np.uint64)
        for factor in _SPLITMIX:
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(factor)
        return self.masked(ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))

    def _labels(self) -> Array:
        """A whole number for each owned entry, made from the coordinates of its cells."""
        V = self.function_space
        assert V is not None
        cells = cell_labels(V.mesh) >> 32
        labels = fem.Function(V).x
        blocks = labels.array.reshape(-1, V.dofmap.bs)
        slots = np.arange(1.0, V.dofmap.list.shape[1] * V.dofmap.bs + 1).reshape(-1, V.dofmap.bs)
        # Whole numbers, so that the order of the additions does not matter.
        np.add.at(blocks, V.dofmap.list[: len(cells)], cells[:, None, None] * slots)
        labels.scatter_reverse(la.InsertMode.add)
        return labels.array[: self.size].copy()


def multiply(matrix: PETSc.Mat, rows: Array, transpose: bool = False) -> Array:
    """``matrix``, or its transpose, times one row or each of many."""
    source, target = matrix.createVecs()[:: -1 if transpose else 1]
    result = np.empty((*rows.shape[:-1], target.getLocalSize()))
    product = matrix.multTranspose if transpose else matrix.mult
    for row, out in zip(np.atleast_2d(rows), np.atleast_2d(result), strict=True):
        source.array_w[:] = row
        product(source, target)
        out[:] = target.array_r
    source.destroy()
    target.destroy()
    return result


def diagonal_of(matrix: PETSc.Mat) -> Array:
    """The owned part of the diagonal."""
    vector = matrix.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def row_sums(matrix: PETSc.Mat) -> Array:
    """The sum of the absolute values in each owned row."""
    starts, _, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.bincount(rows, np.abs(values), minlength=len(starts) - 1).astype(float)


def dense_matrix(comm: MPI.Comm, columns: Array) -> PETSc.Mat:
    """The matrix with the given rows as its columns. Its domain lives on rank 0."""
    count, size = columns.shape
    sizes = ((size, PETSc.DETERMINE), (count if comm.rank == 0 else 0, count))
    matrix = PETSc.Mat().createDense(sizes, comm=comm)
    matrix.setUp()
    matrix.getDenseArray()[:] = columns.T
    matrix.assemble()
    return matrix


def symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    """½(A + Aᵀ), as a new matrix."""
    result, transposed = matrix.copy(), matrix.transpose(PETSc.Mat())
    result.axpy(1.0, transposed, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    result.scale(0.5)
    transposed.destroy()
    return result


def is_symmetric(matrix: PETSc.Mat, space: Space, beside: Array | float = 0.0) -> bool:
    """Whether the matrix is symmetric on the free entries, up to round-off in each row.

    A row may be nothing but round-off, so ``beside`` gives the size of what is added to it.
    """
    is_small = asymmetry(matrix, space) <= _ASYMMETRY * (row_sums(matrix) + beside)
    return bool(space.comm.allreduce(is_small.all(), op=MPI.LAND))


def asymmetry(matrix: PETSc.Mat, space: Space, units: Array | float = 1.0) -> Array:
    """Roughly the size of each owned row of A − Aᵀ, with its columns times ``units``."""
    probe = space.scramble * units
    return np.abs(space.apply(matrix, probe) - space.apply(matrix, probe, transpose=True))


def scaled(matrix: PETSc.Mat, rows: Array, columns: Array | None = None) -> PETSc.Mat:
    """A new matrix, with each owned row, and each owned column, times a factor."""
    result, (right, left) = matrix.copy(), matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, 1.0 if columns is None else columns
    result.diagonalScale(left, right)
    left.destroy()
    right.destroy()
    return result


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """The absolute values of the entries, as a new matrix."""
    result, (starts, columns, values) = matrix.duplicate(), matrix.getValuesCSR()
    result.setValuesCSR(starts, columns, np.abs(values))
    result.assemble()
    return result


def shifted(matrix: PETSc.Mat, shift: float, product: PETSc.Mat) -> PETSc.Mat:
    """``matrix − shift × product``, as a new matrix."""
    result = matrix.copy()
    result.axpy(-shift, product, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return result
