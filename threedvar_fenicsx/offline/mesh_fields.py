"""Reduced bases on a distributed mesh, and their way into a file and back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
from dolfinx import fem, la
from scipy import sparse
from scipy.spatial import KDTree

from ..core.arrays import EPS, TINY, Array, Function, Indices, row_norms
from ..core.files import FilePath
from ..distributed.parallel import collectively, total
from ..online import archive
from ..online.contents import Contents
from ..online.fields import CellMaps, Drawing, Field, PointData
from .drawings import local_drawing

_LARGEST_DEFAULT = 256e6  # bytes of a basis that is saved unasked
_SAME_PLACE = 1e-10  # relative to the largest coordinate
_SAME_WEIGHT = 1e-7  # a small cell far from the origin has few digits in its Jacobian
_SAME_ULPS = 4  # by which a multiple of a vector may be off
_ANOTHER_SPACE = "The space differs from the saved one. Use the same mesh and element."


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributedField(Field):
    """This rank's part of a basis. It has the ghost entries too, so Functions need no messages.

    Attributes:
        template: A Function of the space.
        names: Of the parts of a mixed space.
    """

    is_plain: ClassVar[bool] = False
    template: fem.Function
    names: tuple[str, ...] = ()

    @classmethod
    def from_owned(
        cls, V: fem.FunctionSpace, rows: Array, offsets: Array, names: tuple[str, ...] = ()
    ) -> Field:
        template = fem.Function(V)
        vector, owned = template.x, rows.shape[1]
        ghosted = np.empty((len(rows) + len(offsets), len(vector.array)))
        for row, out in zip([*rows, *offsets], ghosted, strict=True):
            vector.array[:owned] = row
            vector.scatter_forward()
            out[:] = vector.array
        return cls(ghosted[: len(rows)], ghosted[len(rows) :], template=template, names=names)

    def wrap(self, vector: Array, name: str) -> fem.Function:
        function = self.template.copy()
        function.name = name
        function.x.array[:] = vector
        return function

    def at_points(self, rows: Array) -> Array:
        return np.array([self._local[0].at_points(row) for row in rows])

    def as_offsets(self, function: Function) -> Array | None:
        V = self.template.function_space
        with collectively(comm := V.mesh.comm):
            if not isinstance(function, fem.Function) or function.function_space != V:
                raise ValueError("An initial state must be a Function on the state's own space.")
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        values, offsets = function.x.array[:owned], self.offsets[:, :owned]
        squares = total(comm, np.sum(offsets**2, axis=1)) + TINY
        shares = total(comm, offsets @ values) / squares
        shares += total(comm, np.vecdot(values - shares[:, None] * offsets, offsets)) / squares
        rests = total(comm, np.sum((values - shares[:, None] * offsets) ** 2, axis=1))
        is_multiple = rests <= (_SAME_ULPS * EPS * shares) ** 2 * squares
        return np.diag(shares)[is_multiple.argmax()] if is_multiple.any() else None

    def gathered(self) -> Field | None:
        V = self.template.function_space
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        # Row by row, since MPI limits the size of one message.
        rows = [V.mesh.comm.gather(row[:owned]) for row in (*self.basis, *self.offsets)]
        if (drawing := self._whole_drawing()) is None:
            return None
        whole = np.array([np.concatenate(parts) for parts in rows])
        return Field(whole[: len(self.basis)], whole[len(self.basis) :], drawing)

    def gathered_values(self, values: PointData) -> tuple[Drawing, PointData] | None:
        whole = {name: self._at_all_points(own) for name, own in values.items()}
        drawing = self._whole_drawing()
        return drawing and (drawing, whole)

    def once(self, action: Callable[[], None]) -> None:
        comm = self.template.function_space.mesh.comm
        with collectively(comm):
            if comm.rank == 0:
                action()

    def is_saved_by_default(self) -> bool:
        V = self.template.function_space
        entries = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        return bool(8 * len(self.basis) * entries <= _LARGEST_DEFAULT)

    @cached_property
    def _local(self) -> tuple[Drawing, Indices]:
        return local_drawing(self.template.function_space, self.names)

    def _at_all_points(self, values: Array) -> Array:
        """On rank 0 a row for every point, and elsewhere none."""
        (drawing, numbers), comm = self._local, self.template.function_space.mesh.comm
        is_used = np.bincount(drawing.cells.ravel(), minlength=len(numbers)) > 0
        if (parts := comm.gather((numbers[is_used], values[is_used]))) is None:
            return values[:0]
        numbers, values = map(np.concatenate, zip(*parts, strict=True))
        whole = np.zeros((numbers.max() + 1, values.shape[1]))
        whole[numbers] = values
        return whole

    def _whole_drawing(self) -> Drawing | None:
        V, (own, point_numbers) = self.template.function_space, self._local
        blocks, rest = np.divmod(own.entries, width := V.dofmap.index_map_bs)
        blocks = V.dofmap.index_map.local_to_global(blocks.ravel()).reshape(blocks.shape)
        points = self._at_all_points(own.points)
        parts = V.mesh.comm.gather((point_numbers[own.cells], blocks * width + rest, own.maps))
        if parts is None:
            return None
        cells, entries, maps = zip(*parts, strict=True)
        return own._replace(
            points=points,
            cells=np.concatenate(cells),
            entries=np.concatenate(entries),
            maps=own.maps and _joined(maps),
        )


def _joined(maps: tuple[CellMaps, ...]) -> CellMaps:
    turns, orientations, piola = zip(*maps, strict=True)
    starts = np.cumsum([0, *map(len, turns[:-1])])
    distinct, slots = np.unique(np.concatenate(turns), axis=0, return_inverse=True)
    shifted = [own + start for own, start in zip(orientations, starts, strict=True)]
    return CellMaps(distinct, slots.ravel()[np.concatenate(shifted)], np.concatenate(piola))


def read_onto(path: FilePath, function_space: object, correction_space: object) -> Contents:
    """A saved model, with its fields spread over the given spaces."""
    given = [V for V in (function_space, correction_space) if V is not None]
    if not all(isinstance(V, fem.FunctionSpace) for V in given):
        raise ValueError("function_space and correction_space must be DOLFINx function spaces.")
    with collectively(cast(fem.FunctionSpace, given[0]).mesh.comm):
        contents = archive.read(path)
    return _spread_fields(contents, function_space, correction_space)


def _spread_fields(
    contents: Contents, function_space: object, correction_space: object
) -> Contents:
    if isinstance(function_space, fem.FunctionSpace):
        contents = contents._replace(states=_spread(contents.state_field(), function_space))
    if isinstance(correction_space, fem.FunctionSpace):
        contents = contents._replace(corrections=_spread(contents.corrections, correction_space))
    if transient := contents.transient:
        model = _spread_fields(transient.model, function_space, correction_space)
        contents = contents._replace(transient=transient._replace(model=model))
    return contents


def _spread(field: Field, V: fem.FunctionSpace) -> Field:
    """Find each of this rank's cells in the saved mesh, and take its entries from there."""
    if (saved := field.drawing) is None:
        raise ValueError("This model's correction is a list of expressions. Give no space for it.")
    local, template = local_drawing(V)[0], fem.Function(V)
    vector, size = template.x, V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    with collectively(V.mesh.comm):
        if local.shape.shape != saved.shape.shape or size != field.basis.shape[1]:
            raise ValueError(_ANOTHER_SPACE)
        transfer = _transfer(local, saved, (len(vector.array), size))

    # An entry's owner need not own any of its cells, so the ranks that do report it.
    def added(values: Array) -> Array:
        vector.array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    reports = added(np.minimum(np.diff(transfer.indptr), 1))
    rows = np.array([added(transfer @ row) / reports for row in (*field.basis, *field.offsets)])
    count, names = len(field.basis), tuple(dict(saved.parts))
    return DistributedField(rows[:count], rows[count:], template=template, names=names)


def _transfer(local: Drawing, saved: Drawing, shape: tuple[int, int]) -> sparse.csr_array:
    """The matrix from a saved vector to the entries of the local cells.

    The partition decides how cells, edges and faces are oriented, so the two bases of a cell may
    differ in order, in sign, or by mixing. Cells that are oriented alike differ alike.
    """
    matches, orders = _matching_cells(local, saved)
    kinds = [orders]
    for drawing, chosen in ((local, slice(None)), (saved, matches)):
        kinds += [drawing.maps.orientations[chosen, None]] if drawing.maps else []
    _, examples, kind_of = np.unique(np.hstack(kinds), True, True, axis=0)
    entries, firsts = np.unique(local.entries, return_index=True)
    cells, slots = np.divmod(firsts, size := local.entries.shape[1])
    weights = np.empty((len(examples), size, size))
    for out, cell in zip(weights, examples, strict=True):
        theirs = saved.on_cells(np.eye(size), np.full(size, matches[cell]))[:, orders[cell]]
        out[:] = _in_terms_of(local.on_cells(np.eye(size), np.full(size, cell)), theirs)
    chosen = sparse.csr_array(weights.reshape(-1, size))[kind_of.ravel()[cells] * size + slots]
    rows, columns = chosen.nonzero()
    places = entries[rows], saved.entries[matches[cells[rows]], columns]
    return sparse.csr_array((chosen.data, places), shape=shape)


def _matching_cells(local: Drawing, saved: Drawing) -> tuple[Indices, Indices]:
    """For each local cell the saved one, and where each of its nodes stands in that."""
    nodes, saved_nodes = local.points[local.cells], saved.points[saved.cells]
    matches = KDTree(saved_nodes.mean(axis=1)).query(nodes.mean(axis=1))[1]
    saved_nodes, orders = saved_nodes[matches], np.empty(nodes.shape[:2], dtype=int)
    for node in range(nodes.shape[1]):
        distances = np.abs(saved_nodes - nodes[:, node, None]).max(axis=2)
        if (distances.min(axis=1) > _SAME_PLACE * np.abs(saved.points).max()).any():
            raise ValueError(_ANOTHER_SPACE)
        orders[:, node] = distances.argmin(axis=1)
    return matches, orders


def _in_terms_of(ours: Array, theirs: Array) -> Array:
    """The matrix from weights of their basis to weights of ours, both given by nodal values."""
    ours, theirs = ours.reshape(len(ours), -1), theirs.reshape(len(ours), -1)
    if ours.shape != theirs.shape:
        raise ValueError(_ANOTHER_SPACE)
    sizes = row_norms(ours)[:, None]  # the parts of a mixed space scale apart with the cell's size
    weights = np.linalg.lstsq((ours / sizes).T, theirs.T)[0] / sizes
    weights = np.where(np.abs(weights - weights.round()) < _SAME_WEIGHT, weights.round(), weights)
    if (row_norms(weights.T @ ours - theirs) > len(ours) * _SAME_WEIGHT * row_norms(theirs)).any():
        raise ValueError(_ANOTHER_SPACE)
    return weights
