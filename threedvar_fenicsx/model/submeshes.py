"""Compiling forms whose spaces and data live on a mesh and its submeshes."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from ..core.arrays import Array
from ..distributed.parallel import collectively
from .regions import mesh_of

_SAME_PLACE = 1e-12  # relative to the largest coordinate


def compiled(form: ufl.Form, entity_maps: Sequence[mesh.EntityMap] | None = None) -> fem.Form:
    """``fem.form``, with the maps between meshes recovered unless they are given. Collective."""
    if entity_maps is None:
        own = mesh_of(form.integrals()[0])
        spaces = [part.ufl_function_space() for part in (*form.arguments(), *form.coefficients())]
        others = {V.ufl_domain(): V.mesh for V in spaces if V.ufl_domain() != own.ufl_domain()}
        pairs = [sorted([other, own], key=_extent) for other in others.values()]
        entity_maps = [_recovered_map(parent, sub) for sub, parent in pairs]
    return fem.form(form, entity_maps=entity_maps)


def _extent(domain: mesh.Mesh) -> tuple[int, int]:
    return domain.topology.dim, domain.topology.index_map(domain.topology.dim).size_global


def _recovered_map(parent: mesh.Mesh, sub: mesh.Mesh) -> mesh.EntityMap:
    """The map that ``create_submesh`` returned, found again by matching midpoints."""
    dim = sub.topology.dim
    parent.topology.create_connectivity(dim, parent.topology.dim)
    candidates, wanted = _midpoints(parent, dim), _midpoints(sub, dim)
    tolerance = _SAME_PLACE * np.abs(candidates).max(initial=0)
    with collectively(parent.comm):
        distances, matches = KDTree(candidates).query(wanted)
        is_part = (distances <= tolerance).all()
        if is_part and dim == parent.topology.dim:  # DOLFINx takes matched cells to be turned alike
            theirs, ours = _nodes(parent)[matches], _nodes(sub)
            is_part = theirs.shape == ours.shape and (np.abs(theirs - ours) <= tolerance).all()
        if not is_part:
            raise ValueError(
                "A form has a Function or a space on another mesh than its measure's. Use that "
                "mesh or a submesh of it; interpolate other data there first."
            )
    return mesh.entity_map(parent.topology, sub.topology, dim, matches.astype(np.int32))


def _midpoints(domain: mesh.Mesh, dim: int) -> Array:
    entities = domain.topology.index_map(dim)
    indices = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    return mesh.compute_midpoints(domain, dim, indices)


def _nodes(domain: mesh.Mesh) -> Array:
    return domain.geometry.x[domain.geometry.dofmaps[0]]
