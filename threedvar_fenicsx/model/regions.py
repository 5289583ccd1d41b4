"""The cells or facets that an integral runs over, as ``fem.Expression`` takes them."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..core.arrays import Indices

KINDS = ("cell", "exterior_facet", "interior_facet")


def mesh_of(integral: ufl.Integral) -> mesh.Mesh:
    """The mesh of the integral's measure."""
    return mesh.Mesh(integral.ufl_domain().ufl_cargo(), integral.ufl_domain())


def owned_entities(integral: ufl.Integral) -> list[Indices]:
    """This rank's cells, or rows of a cell and its facet: for each side, of which dS has two."""
    topology, kind = mesh_of(integral).topology, integral.integral_type()
    dim = topology.dim - (kind != "cell")
    topology.create_connectivity(dim, topology.dim)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind == "exterior_facet":
        entities = mesh.exterior_facet_indices(topology)
    if integral.subdomain_id() != "everywhere":
        tags, wanted = integral.subdomain_data(), integral.subdomain_id()
        if not isinstance(tags, mesh.MeshTags):  # the entities themselves, by tag
            listed = [np.ravel(given) for tag, given in tags or () if np.isin(tag, wanted)]
            return _by_side(np.concatenate([entities[:0], *listed]), kind)
        entities = entities[np.isin(entities, tags.indices[np.isin(tags.values, wanted)])]
    if kind != "cell":
        topology.create_entity_permutations()
        entities = fem.compute_integration_domains(fem.IntegralType[kind], topology, entities)
    return _by_side(entities, kind)


def _by_side(flat: Indices, kind: str) -> list[Indices]:
    if kind == "cell":
        return [flat]
    pairs = flat.reshape(-1, 2 if kind == "interior_facet" else 1, 2)
    return [np.ascontiguousarray(side) for side in pairs.swapaxes(0, 1)]
