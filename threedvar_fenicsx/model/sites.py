"""Sensors at points: from their places in the mesh to their rows, each entry with its owner."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.arrays import Array, Indices
from ..distributed.cells import Cells, require_supported_mesh
from ..distributed.locating import distance_to, locate
from ..distributed.parallel import collectively, prepare_process, require_same, total
from .forms import communicator_of, refuse_blocks, require_same_text
from .parameter import require_real_scalars
from .pointwise import Pointwise
from .sensor_input import Quantity, checked_names, checked_points, checked_quantity

type Entries = tuple[Indices, Indices, Array]  # sensors, entries of the state, and weights

_POINTS_AT_ONCE = 4096  # so that memory stays bounded
_ENTRIES_AT_ONCE = 3e6  # on their way into the matrix they take five times its memory


class Site:
    """What sensors at points have in common: checked arguments, and the points' cells."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        points: ArrayLike,
        names: Sequence[str] | None,
        component: int | None,
        expression: Quantity | None,
    ) -> None:
        require_real_scalars()
        prepare_process()
        with collectively(comm := communicator_of(V)):
            refuse_blocks(V, "The sensors' space")
            if not isinstance(V, fem.FunctionSpace) or len(V.component()):
                raise ValueError(
                    "Sensors need the state's function space; choose a part by component=."
                )
            require_supported_mesh(V.mesh)
            scalar = checked_quantity(V, component, expression)
            grid = checked_points(points, V.mesh.geometry.dim)
            self.shape, self.positions = grid.shape[:-1], grid.reshape(-1, grid.shape[-1])
            self.names = checked_names(names, len(self.positions))
        require_same(comm, "sensor positions", grid)
        require_same_text(comm, "sensors' names or components", (self.names, str(component)))
        self._space, self.cells = V, Cells(V.mesh)
        self.quantity = Pointwise(scalar, self.cells)
        self._places, lost = locate(self.cells, self.positions)
        if len(lost):
            point, others = self.positions[lost[0]], len(lost) - 1
            raise ValueError(
                f"Sensor {_name(self.names, lost[0])} at {point.tolist()} is "
                f"{distance_to(self.cells, point):.3g} outside the mesh"
                f"{f', and {others} more are outside' if others else ''}. "
                "Check the position and its unit."
            )

    def point_entries(self) -> Iterator[Entries]:
        """The weights that give the quantity at each point."""
        for start in range(0, len(self._places.points), _POINTS_AT_ONCE):
            sensors, cells, reference = self._places.take(slice(start, start + _POINTS_AT_ONCE))
            weights, entries = self.quantity(cells, reference), self.quantity.entries[cells]
            yield np.repeat(sensors, weights.shape[1]), entries.ravel(), weights.ravel()

    def rows(self, blocks: Iterable[Entries]) -> sparse.csr_array:
        """The sum of the blocks, with a row per sensor and a column per owned entry."""
        return finite_rows(
            self._space, _distributed(self._space, len(self.names), blocks), self.names
        )


def _name(names: Sequence[str | None], index: int) -> str:
    return names[index] or f"s{index + 1}"


def finite_rows(
    V: fem.FunctionSpace, rows: sparse.csr_array, names: Sequence[str | None]
) -> sparse.csr_array:
    """The sensors' rows, unless one is NaN or infinite. Collective."""
    if not (is_finite := np.isfinite(total(V.mesh.comm, rows.sum(axis=1)))).all():
        name = _name(names, int(is_finite.argmin()))
        raise ValueError(f"Sensor {name} is NaN or infinite. Check the data in its form.")
    return rows


def _distributed(V: fem.FunctionSpace, count: int, blocks: Iterable[Entries]) -> sparse.csr_array:
    """Add up (sensor, entry, value), each entry on the rank that owns it."""
    layout, width, comm = V.dofmap.index_map, V.dofmap.index_map_bs, V.mesh.comm
    size = layout.size_local * width
    own, on_ghosts = sparse.csr_array((count, size)), []
    for batch in _joined(blocks):
        is_ghost = batch[1] >= size
        on_ghosts.append([part[is_ghost] for part in batch])
        sensors, entries, values = (part[~is_ghost] for part in batch)
        own += sparse.csr_array((values, (sensors, entries)), shape=own.shape)
    sensors, entries, values = map(np.concatenate, zip(*on_ghosts, strict=True))
    block, offset = np.divmod(entries - size, width)
    parts = sensors, layout.ghosts[block] * width + offset, values
    owners = layout.owners[block]
    received = comm.alltoall([[x[owners == rank] for x in parts] for rank in range(comm.size)])
    rows, columns, extra = map(np.concatenate, zip(*received, strict=True))
    columns = (columns - layout.local_range[0] * width).astype(np.int32)
    return own + sparse.csr_array((extra, (rows, columns)), shape=own.shape)


def _joined(blocks: Iterable[Entries]) -> Iterator[list[np.ndarray]]:
    """The same entries in large batches, of which there is at least one."""
    nothing: Entries = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    batch, length = [nothing], 0
    for block in blocks:
        batch.append(block)
        if (length := length + len(block[0])) >= _ENTRIES_AT_ONCE:
            yield [np.concatenate(part) for part in zip(*batch, strict=True)]
            batch, length = [nothing], 0
    yield [np.concatenate(part) for part in zip(*batch, strict=True)]
