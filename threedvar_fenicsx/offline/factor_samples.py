"""The functions of x in a non-affine factor, at quadrature points of its integrals."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ..core.arrays import Array, Indices
from ..core.expressions import leaves
from ..distributed.cells import cell_labels
from ..distributed.parallel import total
from ..model.operators import NonAffineTerm
from ..model.regions import KINDS, mesh_of, owned_entities

_SAMPLES = 12_000  # points, so that the table of all snapshots stays below 200 MB
_POINTS_AT_ONCE = 2**18  # so that memory stays bounded
# About so many cells are kept of each level of each field: none at all once in 3,000 times.
_LEVELS, _PER_LEVEL = 8, 8
_OFF_ROUND = 0.37  # of a level, since a regular mesh has values on round shares of their range
_DIGITS = 9  # samples that agree to so many count as one
_POOR_BITS = 24  # the last ones of a cell's hash, which are the least mixed


def sampled_fields(term: NonAffineTerm) -> Array:
    """A row per field and a column per point: the same, in one order, on any number of ranks."""
    used, integrals = sorted(set(leaves(term.factor, "field"))), term.term.form.integrals()
    expressions = [term.term.fields[index] for index in used]
    budget = _SAMPLES // len(integrals)
    samples = np.vstack([_samples(term.term.name, expressions, i, budget) for i in integrals])
    if not len(samples):
        raise ValueError(
            f"The term with {term.term.name} is integrated over no cell. Check its measure's tag."
        )
    sizes = np.abs(samples).max(axis=0, where=np.isfinite(samples), initial=0)
    keys = np.round(samples / np.where(sizes > 0, sizes, 1), _DIGITS)
    distinct = np.unique(keys, axis=0, return_index=True)[1]
    fields = np.zeros((max(used) + 1, len(distinct)))
    fields[used] = samples[distinct].T
    return fields


def _samples(name: str, fields: list[classes.Expr], integral: ufl.Integral, budget: int) -> Array:
    domain = mesh_of(integral)
    _require_supported(name, fields, integral)
    sides, points = owned_entities(integral), _reference_points(integral)
    cells = np.array([side if side.ndim == 1 else side[:, 0] for side in sides])
    labels = (cell_labels(domain, ghosts=True)[cells] >> _POOR_BITS).sum(axis=0)
    # The partition decides which side of a facet is called "+", so each side is that in turn.
    is_minus = [isinstance(field, classes.Restricted) and field.side() == "-" for field in fields]
    plain = [f.ufl_operands[0] if isinstance(f, classes.Restricted) else f for f in fields]
    expression = fem.Expression(ufl.as_vector(plain), points, comm=domain.comm)

    def at(which: Indices) -> Array:
        """By side, entity, point and field."""
        shape = len(sides), len(which), len(points), len(fields)
        return np.reshape([expression.eval(domain, side[which]) for side in sides], shape)

    everywhere, strides = np.arange(len(labels)), np.ones(len(labels), dtype=int)
    stride = -(-domain.comm.allreduce(len(labels)) * len(points) * len(sides) // budget)
    if stride > 1:
        chunks = np.array_split(everywhere, 1 + len(labels) * len(points) // _POINTS_AT_ONCE)
        means = np.vstack([at(chunk).mean(axis=(0, 2)) for chunk in chunks])
        strides = np.clip(_company(domain.comm, means) // _PER_LEVEL, 1, stride)
    values = at(everywhere[labels % strides == 0]).reshape(len(sides), -1, len(fields))
    own = [np.where(is_minus, *pair) for pair in zip(values[::-1], values, strict=True)]
    return np.vstack(domain.comm.allgather(np.vstack(own)))


def _company(comm: MPI.Comm, means: Array) -> Indices:
    """For each entity, how many share its level in the field where that is rarest. Collective.

    An even thinning would lose a small inclusion, or the top of a narrow peak.
    """
    is_known = np.isfinite(means)
    low = np.min(comm.allgather(means.min(0, initial=np.inf, where=is_known)), axis=0)
    high = np.max(comm.allgather(means.max(0, initial=-np.inf, where=is_known)), axis=0)
    with np.errstate(all="ignore"):
        spans = np.maximum(high - low, 10.0**-_DIGITS * np.abs(high))
        shares = np.nan_to_num((means - low) / spans, posinf=0, neginf=0)
    levels = (_LEVELS * shares + _OFF_ROUND).astype(int).T
    counts = total(comm, [np.bincount(row, minlength=_LEVELS + 1) for row in levels])
    return np.take_along_axis(counts, levels, axis=1).min(axis=0).astype(int)


def _require_supported(name: str, fields: list[classes.Expr], integral: ufl.Integral) -> None:
    kind, domains = integral.integral_type(), ufl.domain.extract_domains(ufl.as_vector(fields))
    if kind not in KINDS:
        cause = f"in a {kind} integral"
    elif kind != "cell" and mesh_of(integral).basix_cell() == basix.CellType.prism:
        cause = "on the facets of prisms"
    elif any(domain != integral.ufl_domain() for domain in domains):
        cause = "with data from another mesh than its measure's"
    else:
        return
    raise ValueError(
        f"A reduced model cannot interpolate the non-affine factor {name} {cause}. Write it as a "
        "sum of θ(μ) × functions of x, or use TruthProblem."
    )


def _reference_points(integral: ufl.Integral) -> Array:
    """Those of the integral's rule, on the reference cell or facet."""
    metadata, cell = integral.metadata(), mesh_of(integral).basix_cell()
    if "quadrature_points" in metadata:
        return np.asarray(metadata["quadrature_points"])
    if integral.integral_type() != "cell":
        cell = basix.cell.subentity_types(cell)[-2][0]
    if cell == basix.CellType.point:
        return np.zeros((1, 0))
    return basix.make_quadrature(cell, metadata["quadrature_degree"])[0]
