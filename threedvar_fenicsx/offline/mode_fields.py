"""The expressions that span a correction, evaluated on the cells or facets where they act."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_elements
from ufl.algorithms.analysis import has_type

from ..core.arrays import Array, Indices
from ..model.correction import Expressions
from ..model.regions import KINDS, owned_entities
from ..online.fields import Drawing, Field, Modes
from .drawings import drawing_degree, in_space, vtk_cell

_SAME = 1e-9  # the relative difference of two coordinates, or two values, that no picture shows


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshModes(Modes):
    """Modes on a distributed mesh. They are evaluated when a file first needs them."""

    is_plain: ClassVar[bool] = False
    expressions: Expressions
    space: fem.FunctionSpace

    def gathered(self) -> Field | None:
        return self._whole

    @cached_property
    def _whole(self) -> Field | None:
        domain, modes = self.space.mesh, self.expressions.modes
        if not (integrals := self._integrals()):
            return None
        dim = domain.topology.dim - (integrals[0].integral_type() != "cell")
        (kind,) = set(basix.cell.subentity_types(domain.basix_cell())[dim])
        cell_type, nodes, _ = vtk_cell(kind, drawing_degree(self.space))
        entities = np.unique(np.concatenate([owned_entities(i)[0] for i in integrals]), axis=0)
        x, shape = ufl.SpatialCoordinate(domain), modes[0].ufl_shape
        scalars = [mode[index] if index else mode for mode in modes for index in np.ndindex(shape)]
        together = fem.Expression(ufl.as_vector([*x, *scalars]), nodes, comm=domain.comm)
        if (parts := domain.comm.gather(together.eval(domain, entities))) is None:
            return None
        table = np.concatenate(parts).reshape(-1, len(x) + len(scalars))
        if not len(table):
            return None
        points, values, numbers = _merged(in_space(table[:, : len(x)]), table[:, len(x) :])
        cells, width = numbers.reshape(-1, len(nodes)), len(scalars) // len(modes)
        entries = (width * cells[..., None] + np.arange(width)).reshape(len(cells), -1)
        units = np.eye(entries.shape[1]).reshape(-1, len(nodes), width)
        rows = values.reshape(len(points), len(modes), width).swapaxes(0, 1).reshape(len(modes), -1)
        return Field(rows, rows[:0], Drawing(points, cells, cell_type, entries, units))

    def _integrals(self) -> list[ufl.Integral]:
        """Those of b over cells, or else over facets; none if the modes have no values there."""
        domain, (modes, form) = self.space.mesh, self.expressions
        own = [i for i in form.integrals() if i.ufl_domain() == domain.ufl_domain()]
        if any(_is_elsewhere(mode, domain.ufl_domain()) for mode in modes):
            return []
        in_cells = [integral for integral in own if integral.integral_type() == "cell"]
        if in_cells or domain.basix_cell() == basix.CellType.prism:  # its facets are of two kinds
            return in_cells
        return [integral for integral in own if integral.integral_type() in KINDS]


def _is_elsewhere(mode: classes.Expr, domain: ufl.Mesh) -> bool:
    """Whether the mode lives on another mesh, at quadrature points, or between two cells."""
    return (
        any(other != domain for other in ufl.domain.extract_domains(mode))
        or any(element.is_quadrature for element in extract_elements(mode))
        or has_type(mode, classes.Restricted)
    )


def _merged(points: Array, values: Array) -> tuple[Array, Array, Indices]:
    """The distinct points, their values and each row's point; or all rows, if the values jump."""
    keys = np.round((points - points.min(axis=0)) / (_SAME * np.ptp(points, axis=0).max() or 1))
    order = np.lexsort(keys.T)
    is_new = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)]
    firsts, numbers = order[is_new], np.empty(len(points), dtype=int)
    numbers[order] = np.cumsum(is_new) - 1
    sizes = np.abs(values).max(axis=0, where=np.isfinite(values), initial=0)
    if np.isclose(values[firsts][numbers], values, 0, _SAME * sizes, equal_nan=True).all():
        return points[firsts], values[firsts], numbers
    return points, values, np.arange(len(points))
