"""Empirical interpolation, which makes non-affine terms affine.

After Barrault, Maday, Nguyen and Patera (2004). The basis functions are combinations of snapshots
of the term's scalar factor, so the new terms are the same combinations of assembled snapshots.
"""

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from ..core.arrays import Array, first_largest
from ..core.coefficients import Coefficients, Interpolated
from ..core.expressions import evaluator, leaves
from ..core.greedy import progress
from ..distributed.cells import cell_labels
from ..distributed.space import Space
from ..model.operators import NonAffineTerm, Operator
from ..truth.discretisation import Discretisation
from ..truth.spectrum import rough_norm

_MAX_TERMS = 400
_SAMPLES = 12_000  # points of the domain
_TRAINING = 1681
_SAFETY = 10.0


class Affine(NamedTuple):
    """An affine operator, and for each term how much of the interpolation error it answers for."""

    operator: Operator
    slack: Array
    error: float  # relative, at the sample points


def make_affine(
    problem: Discretisation, operator: Operator, source: Space | None, tol: float
) -> Affine:
    """The operator from ``source`` to Y′, with its non-affine terms interpolated to ``tol``."""
    terms, slack, blocks, worst = list(operator.terms), [0.0] * len(operator.terms), [], 0.0
    for term in operator.non_affine:
        block, matrices, error, defect = _interpolate(problem, operator, term, source, tol)
        blocks.append(block)
        terms += matrices
        slack += [defect] * len(matrices)
        worst = max(worst, error)
    if blocks:
        operator = Operator(terms, Coefficients(operator.coefficients.trees, blocks))
        operator.unify_sparsity(problem.box.centre)
    return Affine(operator, np.array(slack), worst)


def _interpolate(
    problem: Discretisation,
    operator: Operator,
    term: NonAffineTerm,
    source: Space | None,
    tol: float,
) -> tuple[Interpolated, list[PETSc.Mat], float, float]:
    box, fields, factor = problem.box, _sampled_fields(problem, term), evaluator(term.factor)

    def snapshots(points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values = factor(points.T[..., None], fields) + np.zeros((len(points), 1))
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(
                f"A coefficient is not finite at {box.describe(points[finite.argmin()])}."
            )
        sizes = np.abs(values).max(axis=1)
        sizes[sizes == 0] = 1
        return values / sizes[:, None], sizes

    # The training set varies only the parameters that the factor has.
    used = sorted(set(leaves(term.factor, "parameter")))
    own = type(box)(box.ranges[index] for index in used)
    training = np.tile(
        box.centre, (len(sample := own.sample(_TRAINING if len(used) > 1 else 2**18)), 1)
    )
    training[:, used] = sample
    values, sizes = snapshots(training)
    rows, columns, basis, weights = _cross_approximation(values, tol, problem.comm.rank == 0)

    # Snapshot j is Σ weights[j, i] × basis function i, for i ≤ j; so are their matrices.
    matrices: list[PETSc.Mat] = []
    for row, shares in zip(rows, weights, strict=True):
        matrix = operator.conform(term.matrix(training[row]))
        matrix.scale(1 / sizes[row])
        for share, earlier in zip(shares, matrices, strict=False):
            matrix.axpy(-share, earlier, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.scale(1 / shares[len(matrices)])
        matrices.append(matrix)
    mixing = solve_triangular(basis[:, columns], np.eye(len(rows)), unit_diagonal=True)

    fresh = box.sobol(256, seed=2)
    values, sizes = snapshots(fresh)
    shares = values[:, columns] @ mixing
    errors = np.abs(values - shares @ basis).max(axis=1)
    defect = 0.0
    for index in np.argsort(-errors, kind="stable")[:8]:
        difference = operator.conform(term.matrix(fresh[index]))
        difference.scale(1 / sizes[index])
        for share, matrix in zip(shares[index], matrices, strict=True):
            difference.axpy(-share, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        scale = np.abs(shares[index]).sum() or 1.0
        defect = max(defect, _SAFETY * _rough_norm(problem, difference, source) / scale)
        difference.destroy()
    tree = ("product", term.term.coefficient, term.factor)
    return Interpolated(tree, fields[:, columns], mixing), matrices, float(errors.max()), defect


def _cross_approximation(
    values: Array, tol: float, show: bool
) -> tuple[list[int], list[int], Array, Array]:
    """The greedy's snapshots, its points, its basis, and the snapshots' weights in that basis.

    A snapshot's error is brought up to date only when it seems the largest.
    """
    rows: list[int] = []
    columns: list[int] = []
    basis, errors = np.empty((_MAX_TERMS, values.shape[1])), np.abs(values).max(axis=1)
    weights = np.zeros((_MAX_TERMS, _MAX_TERMS))

    def residuals(which: Any) -> tuple[Array, Array]:
        known = basis[: len(rows)]
        shares = solve_triangular(
            known[:, columns], values[which][:, columns].T, "T", unit_diagonal=True
        ).T
        return values[which] - shares @ known, shares

    with progress("Interpolation", show) as bar:
        while len(rows) < _MAX_TERMS:
            rivals = np.argsort(-errors, kind="stable")[:64]
            if errors[rivals[0]] <= tol:
                rivals = np.arange(len(errors))
            residual, shares = residuals(rivals)
            errors[rivals] = np.abs(residual).max(axis=1)
            best = first_largest(errors[rivals])
            if rows and errors[rivals[best]] <= tol and len(rivals) == len(errors):
                break
            if errors[rivals[best]] < max(errors.max() / 2, tol) and errors.max() > 0:
                continue
            column, count = first_largest(np.abs(residual[best])), len(rows)
            pivot = residual[best, column] or 1.0
            basis[count], weights[count, : count + 1] = (
                residual[best] / pivot,
                [*shares[best], pivot],
            )
            rows.append(int(rivals[best]))
            columns.append(column)
            bar.update()
    return rows, columns, basis[: len(rows)], weights[: len(rows)]


def _rough_norm(problem: Discretisation, matrix: PETSc.Mat, source: Space | None) -> float:
    """The norm from ``source`` to Y′, to a tenth; of the one column if None."""
    if source is None:
        return problem.dual_norm(problem.Y.apply(matrix, problem.unit))
    riesz = problem.riesz if source is problem.Y else problem.riesz_U
    return rough_norm(riesz, problem.riesz, matrix)


def _sampled_fields(problem: Discretisation, term: NonAffineTerm) -> Array:
    """The factor's fields at quadrature points: the same, in one order, on any number of ranks."""
    assert problem.Y.function_space is not None
    domain, comm = problem.Y.function_space.mesh, problem.comm
    used, blocks = sorted(set(leaves(term.factor, "field"))), []
    integrals = term.term.form.integrals()
    for integral in integrals:
        entities, labels, points = _quadrature_points(domain, integral)
        stride = -(-comm.allreduce(len(labels)) * len(points) * len(integrals) // _SAMPLES)
        kept = (labels >> 24) % max(stride, 1) == 0
        values = np.stack(
            [
                fem.Expression(term.term.fields[i], points, comm=comm).eval(domain, entities[kept])
                for i in used
            ],
            axis=-1,
        )
        labels, values = map(
            np.concatenate, zip(*comm.allgather((labels[kept], values)), strict=True)
        )
        blocks.append(values[np.argsort(labels)].reshape(-1, len(used)))
    if not sum(map(len, blocks)):
        raise ValueError("A non-affine term is integrated over no cell. Check its measure's tag.")
    fields = np.zeros((max(used) + 1, sum(map(len, blocks))))
    fields[used] = np.vstack(blocks).T
    return fields


def _quadrature_points(domain: mesh.Mesh, integral: ufl.Integral) -> tuple[Any, Any, Array]:
    """The owned entities of an integral, a label for each, and its points on the reference one."""
    topology, kind, tags = domain.topology, integral.integral_type(), integral.subdomain_data()
    degree, labels = integral.metadata()["quadrature_degree"], cell_labels(domain)
    if kind not in ("cell", "exterior_facet") or integral.ufl_domain() != domain.ufl_domain():
        raise ValueError(
            "A reduced model takes non-affine terms over dx and ds of the state's mesh only."
        )
    dim = topology.dim - (kind != "cell")
    topology.create_connectivity(dim, topology.dim)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind != "cell":
        entities = mesh.exterior_facet_indices(topology)
    if isinstance(tags, mesh.MeshTags) and integral.subdomain_id() != "everywhere":
        tagged = tags.indices[np.isin(tags.values, integral.subdomain_id())]
        entities = entities[np.isin(entities, tagged)]
    if kind == "cell":
        return entities, labels[entities], basix.make_quadrature(domain.basix_cell(), degree)[0]
    pairs = fem.compute_integration_domains(
        fem.IntegralType.exterior_facet, topology, entities
    ).reshape(-1, 2)
    facet = basix.cell.subentity_types(domain.basix_cell())[dim][0]
    points = basix.make_quadrature(facet, degree)[0] if dim else np.zeros((1, 0))
    return pairs, 8 * labels[pairs[:, 0]] + pairs[:, 1], points
