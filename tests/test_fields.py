"""Fields on any element are drawn as DOLFINx evaluates them, and come back from a file."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
import zoo
from basix.ufl import element, mixed_element, quadrature_element, real_element
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.offline.drawings import drawing_degree, local_drawing, vtk_cell
from threedvar_fenicsx.offline.mesh_fields import DistributedField, _spread

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD


def bent(cell, comm, seed=None):
    """A mesh with cells that are not affine. A seed numbers its vertices and cells afresh."""
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        plain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, kind)
    else:
        plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, kind)
    x, cells = plain.geometry.x[:, : plain.geometry.dim], plain.geometry.dofmaps[0]
    x = x + 0.2 * x * np.roll(x, 1, axis=1)
    if seed is not None:
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(x))
        x, cells = x[order], rng.permutation(np.argsort(order)[cells])
        if cell in ("triangle", "tetrahedron"):
            cells = rng.permuted(cells, axis=1)
    geometry = ufl.Mesh(element("P", cell, 1, shape=(x.shape[1],)))
    given = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[given].astype(np.int64), geometry, x[given])


def some_function(V):
    """The interpolant of a field that every space here holds well enough to be unique."""
    function = fem.Function(V)
    for part in map(function.sub, range(V.num_sub_spaces)) if V.num_sub_spaces else [function]:
        size = part.function_space.value_size
        part.interpolate(lambda x, size=size: np.array([1 + x[0] - k * x[1] for k in range(size)]))
    return function


ELEMENTS = {
    "Nédélec": ("tetrahedron", lambda cell: element("N1curl", cell, 2)),
    "Nédélec on hexahedra": ("hexahedron", lambda cell: element("N1curl", cell, 1)),
    "Raviart–Thomas": ("quadrilateral", lambda cell: element("RT", cell, 2)),
    "mixed": (
        "triangle",
        lambda cell: mixed_element([element("BDM", cell, 1), element("DG", cell, 0)]),
    ),
    "Crouzeix–Raviart": ("triangle", lambda cell: element("CR", cell, 1)),
    "iso": ("triangle", lambda cell: element("iso", cell, 1)),
    "prisms": ("prism", lambda cell: element("P", cell, 2)),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_any_element_is_drawn_and_moves_to_another_numbering(name):
    cell, make = ELEMENTS[name]
    V, other = (fem.functionspace(bent(cell, COMM, seed), make(cell)) for seed in (1, 2))
    rough, smooth = fem.Function(V), some_function(V)
    rough.x.array[:] = np.random.default_rng(0).random(len(rough.x.array))
    rough.x.scatter_forward()
    drawing, nodes = local_drawing(V)[0], vtk_cell(V.mesh.basix_cell(), drawing_degree(V))[1]
    values = drawing.at_points(rough.x.array)[drawing.cells]
    expected = fem.Expression(rough, nodes).eval(V.mesh, np.arange(len(values)))
    assert_allclose(values, expected.reshape(values.shape), atol=1e-10)
    assert np.linalg.matrix_rank(drawing.shape.reshape(len(drawing.shape), -1)) == len(
        drawing.shape
    )

    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    rows = smooth.x.array[None, :owned]
    whole = COMM.bcast(DistributedField.from_owned(V, rows, rows[:0]).gathered())
    assert_allclose(_spread(whole, other).basis[0], some_function(other).x.array, atol=1e-10)


def test_another_element_with_as_many_unknowns_is_refused():
    msh = bent("triangle", COMM)
    V, other = (fem.functionspace(msh, (family, 1)) for family in ("RT", "N1curl"))
    rows = np.ones((1, V.dofmap.index_map.size_local))
    whole = COMM.bcast(DistributedField.from_owned(V, rows, rows[:0]).gathered())
    with pytest.raises(ValueError, match="same mesh and element"):
        _spread(whole, other)


def test_a_mixed_state_and_its_correction_are_drawn_from_a_file(shared_path):
    """The state is the correction itself, (x, y) u and u, so its deviation is known too."""

    def space(seed):
        parts = [element("RT", "triangle", 1), element("P", "triangle", 1)]
        return fem.functionspace(bent("triangle", COMM, seed), mixed_element(parts))

    V, mass = space(1), zoo.over(ufl.dx)
    x, y, v = ufl.SpatialCoordinate(V.mesh), ufl.TrialFunction(V), ufl.TestFunction(V)
    correction = tdv.Correction([ufl.as_vector([x[0], x[1], 1])], b=mass, product=mass)
    with pytest.raises(ValueError, match="2 different names"):
        tdv.Model(a=mass(y, v), correction=correction, parts=["flux", "flux"])
    model = tdv.Model(a=mass(y, v), correction=correction, parts=["flux", "head"])
    tdv.reduce(model, tdv.PointSensors(V, [[0.5, 0.3]], component=0)).save(shared_path / "rom.npz")
    spread = tdv.load(shared_path / "rom.npz", space(2))
    spread.write_vtu(shared_path / "spread.vtu", spread.solve([1.5], lam=1e14, noise=0.1))
    if COMM.rank == 0:
        plain = tdv.load(shared_path / "rom.npz")
        plain.write_vtu(shared_path / "plain.vtu", plain.solve([1.5], lam=1e14, noise=0.1))
    COMM.barrier()
    for name in ("spread", "plain"):
        grid = meshio.read(shared_path / f"{name}.vtu")
        assert_allclose(grid.point_data["state_flux"], 3 * grid.points, atol=1e-8)
        assert_allclose(grid.point_data["state_head"], 3)
        assert_allclose(grid.point_data["state_std_flux"], 0.2 * grid.points, atol=1e-8)
        grid = meshio.read(shared_path / f"{name}_correction.vtu")
        assert_allclose(grid.point_data["correction"], 3 * grid.points + [0, 0, 3], atol=1e-8)
        assert len(grid.points) == 12  # shared between the cells


def test_a_correction_is_drawn_on_the_facets_where_it_acts(shared_path):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 1))
    facets = np.union1d(zoo.side(msh, 0, 1)[0], zoo.side(msh, 2, 1)[0]).astype(np.int32)
    wall = zoo.over(ufl.ds(subdomain_data=mesh.meshtags(msh, 2, facets, 7), subdomain_id=7))
    height = fem.Constant(msh, 2.0)
    modes = [height * ufl.FacetNormal(msh)[2] * x[1], 1]
    model = tdv.Model(a=y * v * ufl.dx, correction=tdv.Correction(modes, b=wall, product=wall))
    height.value = 0
    rom = tdv.reduce(model, tdv.PointSensors(V, [[0.9, 0.2, 0.1], [0.2, 0.7, 0.9]]))
    solution = rom.solve([1.0, 5.0], lam=10)
    rom.write_vtu(shared_path / "out.vtu", solution)
    grid = meshio.read(shared_path / "out_correction.vtu")
    corners = grid.points[triangles := grid.cells_dict["triangle"]]
    is_top = (corners[..., 2] > 0.99).all(axis=1, keepdims=True)
    assert (len(triangles), is_top.sum()) == (16, 8)
    expected = solution.correction[0] * 2 * is_top * corners[..., 1] + solution.correction[1]
    assert_allclose(grid.point_data["correction"][triangles], expected)


@pytest.mark.parametrize(
    "of_U", [quadrature_element("triangle", degree=1), real_element("triangle", ())], ids=str
)
def test_a_correction_with_no_nodes_is_saved_too(of_U, shared_path):
    msh = bent("triangle", COMM)
    (V, y, v, _), U = zoo.symbols(msh, ("Lagrange", 1)), fem.functionspace(msh, of_U)
    mass = zoo.over(ufl.dx)
    model = tdv.Model(a=mass(y, v), correction=tdv.Correction(U, b=mass, product=mass))
    rom = tdv.reduce(model, tdv.PointSensors(V, [[0.5, 0.3]]))
    rom.save(shared_path / "rom.npz")
    loaded = tdv.load(shared_path / "rom.npz", V, U)
    ours, theirs = (each.solve([1.0], lam=1.0).correction.x.array for each in (rom, loaded))
    assert_allclose(ours, theirs)
