"""One small model of each kind, built on any communicator."""

from dataclasses import dataclass, field
from functools import cache, cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import conditional, cos, div, dot, dx, exp, grad, inner, sin, sym

import threedvar_fenicsx as tdv

POINTS = [[0.21, 0.13], [0.77, 0.19], [0.52, 0.41], [0.18, 0.69], [0.83, 0.74], [0.47, 0.86]]


@dataclass
class Case:
    V: fem.FunctionSpace
    a: ufl.Form
    f: ufl.Form | None
    space: list | fem.FunctionSpace
    b: object
    product_U: object
    sensors: object
    parameters: list
    bcs: list = field(default_factory=list)
    product: ufl.Form | None = None
    entity_maps: list | None = None
    lam: float = 100.0  # where readings and model have a like weight
    is_balanced: bool = False  # whether the default product is not the symmetric part of a

    @cached_property
    def model(self):
        correction = tdv.Correction(self.space, b=self.b, product=self.product_U)
        return tdv.Model(
            a=self.a, f=self.f, correction=correction, bcs=self.bcs, product=self.product
        )

    def draw(self, rng):
        """Random parameters, and readings that the model does not explain."""
        box = self.model.parameters
        mu = box.named(box.from_unit(rng.uniform(size=len(box))))
        plain = self.sensors.read(self.truth.forward(mu))
        return mu, plain + 0.3 * (np.abs(plain) + self.scale) * rng.normal(size=len(plain))

    @cached_property
    def scale(self):
        return 0.0 if self.f is not None else 1.0

    @cached_property
    def truth(self):
        return tdv.TruthProblem(self.model, self.sensors, "elimination")


def symbols(msh, element):
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def side(msh, axis, value):
    """The facets where a coordinate has a value, and their measure."""
    dim = msh.topology.dim - 1
    facets = mesh.locate_entities_boundary(msh, dim, lambda x: np.isclose(x[axis], value))
    return facets, ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, dim, facets, 1))


def held(V, facets, value=0.0):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    if not callable(value):
        return fem.dirichletbc(value, dofs, V)
    values = fem.Function(V)
    values.interpolate(value)
    return fem.dirichletbc(values, dofs)


def over(measure):
    return lambda u, v: inner(u, v) * measure


def boundary(msh):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, lambda x: np.isfinite(x[0]))


def block(comm):
    """The thermal block with tagged cells, and modes that are not orthogonal."""
    msh = mesh.create_unit_square(comm, 8, 8)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    cells = np.arange(V.dofmap.list.shape[0], dtype=np.int32)
    middle = mesh.compute_midpoints(msh, 2, cells)
    part = np.where(np.abs(middle[:, :2] - 0.5).max(axis=1) < 0.25, 1, 2 * (middle[:, 1] > 0.5))
    area = dx(domain=msh, subdomain_data=mesh.meshtags(msh, 2, cells, part.astype(np.int32)))
    mu1, mu2 = (tdv.Parameter(msh, name, 0.1, 10, log=True) for name in ("mu1", "mu2"))
    stiffness, bottom = inner(grad(y), grad(v)), side(msh, 1, 0)[1]
    a = stiffness * area(0) + mu1 * stiffness * area(1) + mu2 * stiffness * area(2)
    sensors, bcs = tdv.PointSensors(V, POINTS), [held(V, side(msh, 1, 1)[0])]
    modes = [1.0, x[0], x[0] ** 2]
    return Case(
        V,
        a,
        v * bottom,
        modes,
        over(bottom),
        over(bottom),
        sensors,
        [mu1, mu2],
        bcs,
        stiffness * dx,
    )


def advection(comm):
    """Not symmetric, with a flow whose direction is a parameter."""
    msh = mesh.create_unit_square(comm, 5, 5)
    V, y, v, x = symbols(msh, ("Lagrange", 2))
    k, angle = tdv.Parameter(msh, "k", 0.1, 1, log=True), tdv.Parameter(msh, "angle", -1, 2)
    flow = ufl.as_vector([cos(angle), sin(angle)])
    a = (k * inner(grad(y), grad(v)) + dot(flow, grad(y)) * v + 0.5 * y * v) * dx
    sensors, bcs = tdv.GaussianSensors(V, POINTS, 0.05), [held(V, boundary(msh))]
    return Case(
        V, a, v * dx, [1.0, x[0] * x[1]], over(dx), over(dx), sensors, [k, angle], bcs, lam=1e3
    )


def elasticity(comm):
    """Steel in SI units on quadrilaterals, with single components and a strain gauge as sensors."""
    msh = mesh.create_rectangle(comm, [[0, 0], [0.2, 0.1]], [8, 4], mesh.CellType.quadrilateral)
    V, y, v, x = symbols(msh, ("Lagrange", 1, (2,)))
    E, nu = tdv.Parameter(msh, "E", 1e11, 3e11), tdv.Parameter(msh, "nu", 0.2, 0.4)
    shear, lame = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    stress = 2 * shear * sym(grad(y)) + lame * div(y) * ufl.Identity(2)
    end, places = side(msh, 0, 0.2)[1], np.array(POINTS) * [0.2, 0.1]
    gauge = conditional(ufl.And(x[0] < 0.05, x[1] > 0.075), 800.0, 0.0) * v[0].dx(0) * dx
    sensors = (
        tdv.PointSensors(V, places[:2], component=0)
        + tdv.GaussianSensors(V, places[2:], 0.004, component=1)
        + tdv.FormSensors([gauge], ["gauge"])
    )
    modes = [ufl.as_vector([1.0, 0.0]), ufl.as_vector([0.0, 1.0]), ufl.as_vector([x[1], 0.0])]
    a, bcs = inner(stress, sym(grad(v))) * dx, [held(V, side(msh, 0, 0)[0], np.zeros(2))]
    return Case(
        V, a, -1e5 * v[1] * end, modes, over(end), over(end), sensors, [E, nu], bcs, lam=1e13
    )


def lifted(comm, shift=0.0, cell=mesh.CellType.tetrahedron):
    """Three dimensions, with Dirichlet values and a Robin condition."""
    msh = mesh.create_unit_cube(comm, 3, 3, 3, cell)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    k, h = tdv.Parameter(msh, "k", -1, 1), tdv.Parameter(msh, "h", 0.5, 5)
    cooled, air = side(msh, 0, 1)[1], fem.Constant(msh, 20.0 + shift)
    a = conditional(x[2] > 1 / 3, exp(k), 1.0) * inner(grad(y), grad(v)) * dx + h * y * v * cooled
    bcs = [held(V, side(msh, 0, 0)[0], lambda x: 30 + shift + 5 * x[1] ** 2)]
    sensors = tdv.PointSensors(V, np.column_stack([POINTS, np.linspace(0.1, 0.9, 6)]))
    return Case(
        V, a, h * air * v * cooled, [1.0, x[1]], over(cooled), over(cooled), sensors, [k, h], bcs
    )


def boundary_parameters(comm):
    """Dirichlet values with parameters, one of which is in a too, and conditions that overlap."""
    msh = mesh.create_unit_square(comm, 6, 6)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    k, wall = tdv.Parameter(msh, "k", 0.5, 2), tdv.Parameter(msh, "wall", 10, 30)
    a = (1 + k * x[0]) * inner(grad(y), grad(v)) * dx + y.dx(1) * v * dx + y * v * dx
    left, top = (fem.locate_dofs_topological(V, 1, side(msh, i, i)[0]) for i in (0, 1))
    bcs = [
        tdv.Dirichlet(20 + k**2 * x[1] - wall * x[1] ** 2, left, V),
        fem.dirichletbc(wall, top, V),
    ]
    sensors = tdv.PointSensors(V, POINTS)
    return Case(V, a, v * dx, [1.0, x[0]], over(dx), over(dx), sensors, [k, wall], bcs)


def hexahedra(comm):
    return lifted(comm, cell=mesh.CellType.hexahedron)


def boundary_field(comm):
    """The correction is a finite-element function on a boundary submesh."""
    case = block(comm)
    facets, bottom = side(case.V.mesh, 1, 0)
    edge, entity_map = mesh.create_submesh(case.V.mesh, 1, facets)[:2]
    case.space, case.entity_maps = fem.functionspace(edge, ("Lagrange", 2)), [entity_map]
    case.b, case.product_U = over(bottom), over(dx(domain=edge))
    return case


def domain_field(comm):
    """The correction is a source anywhere, with an H¹ product, in a form that is not symmetric."""
    case = advection(comm)
    case.space = fem.functionspace(case.V.mesh, ("Lagrange", 1))
    case.product_U = lambda u, w: (u * w + 0.1 * inner(grad(u), grad(w))) * dx
    return case


def ten_parameters(comm):
    """One dimension, cubic elements, and parameters in a, b and f."""
    msh = mesh.create_unit_interval(comm, 14)
    V, y, v, x = symbols(msh, ("Lagrange", 3))
    layers = [tdv.Parameter(msh, f"k{i}", 0.5, 2, log=True) for i in range(7)]
    c, gain, load = (tdv.Parameter(msh, name, 1, 3) for name in ("c", "gain", "load"))
    k = sum(conditional(abs(7 * x[0] - i - 0.5) < 0.5, k, 0) for i, k in enumerate(layers))
    a, f = (k * inner(grad(y), grad(v)) + c**2 * y * v) * dx, (load + x[0]) * v * dx
    sensors, bcs = tdv.PointSensors(V, np.linspace(0.1, 1, 8)), [held(V, side(msh, 0, 0)[0])]

    def b(u, v):
        return (1 + gain * x[0]) * u * v * dx

    return Case(V, a, f, [1.0, x[0]], b, over(dx), sensors, [*layers, c, gain, load], bcs)


def sign_change(comm):
    """Beyond min-θ: a coefficient changes its sign, and a term is indefinite."""
    msh = mesh.create_unit_square(comm, 8, 8)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    c, s = tdv.Parameter(msh, "c", -6, 10), tdv.Parameter(msh, "s", -0.5, 0.5)
    a = (inner(ufl.as_matrix([[1, s], [s, 1]]) * grad(y), grad(v)) + c * y * v) * dx
    sensors, bcs = tdv.PointSensors(V, POINTS), [held(V, boundary(msh))]
    return Case(V, a, v * dx, [1.0, x[0], x[1]], over(dx), over(dx), sensors, [c, s], bcs, lam=1e3)


def non_affine(comm):
    """Parameters inside functions of x, in a, in b and in f."""
    msh = mesh.create_unit_square(comm, 8, 8)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    k, place = tdv.Parameter(msh, "k", -1, 1), tdv.Parameter(msh, "place", 0.3, 0.7)
    a = exp(k * x[0] * x[1]) * inner(grad(y), grad(v)) * dx
    offset, bottom = x - ufl.as_vector([place, 0.5]), side(msh, 1, 0)[1]
    f = (2 + k) * exp(-dot(offset, offset) / 0.1) * v * dx
    sensors, bcs = tdv.PointSensors(V, POINTS), [held(V, side(msh, 1, 1)[0])]

    def b(u, v):
        return u * v / (2 + k * x[0]) * bottom

    return Case(V, a, f, [1.0, x[0]], b, over(bottom), sensors, [k, place], bcs)


def two_fields(comm):
    """A mixed element, with Dirichlet values on one of its parts."""
    msh = mesh.create_unit_square(comm, 4, 4)
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    V, y, v, x = symbols(msh, basix.ufl.mixed_element(parts))
    h = tdv.Parameter(msh, "h", 1, 10, log=True)
    a = (inner(grad(y), grad(v)) + h * (y[0] - y[1]) * (v[0] - v[1])) * dx
    dofs = fem.locate_dofs_topological(V.sub(0), 1, side(msh, 0, 0)[0])
    sensors = tdv.PointSensors(V, POINTS[:3], component=0) + tdv.PointSensors(
        V, POINTS[3:], component=1
    )
    bcs = [fem.dirichletbc(1.0, dofs, V.sub(0))]
    return Case(
        V, a, v[1] * dx, [1.0, x[1]], lambda u, v: u * v[0] * dx, over(dx), sensors, [h], bcs
    )


def bare(comm):
    """No parameters, no source and no Dirichlet condition; more modes than sensors."""
    msh = mesh.create_unit_interval(comm, 12)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    a, modes = (inner(grad(y), grad(v)) + y * v) * dx, [1.0, x[0], x[0] ** 2]
    return Case(V, a, None, modes, over(dx), over(dx), tdv.PointSensors(V, [0.25, 0.8]), [])


def mixed(msh, *parts):
    """A mixed space with the trial and the test function of each part."""
    elements = [basix.ufl.element(f, msh.basix_cell(), d, shape=shape) for f, d, shape in parts]
    V = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    return V, ufl.TrialFunctions(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(msh)


def held_part(V, part, facets, value=np.zeros_like):
    values = fem.Function(V.sub(part).collapse()[0])
    values.interpolate(lambda x: value(x)[: values.function_space.value_size])
    dofs = fem.locate_dofs_topological((V.sub(part), values.function_space), 1, facets)
    return fem.dirichletbc(values, dofs, V.sub(part))


def source_in(component):
    return lambda u, v: u * v[component] * dx


def brinkman(comm):
    """Taylor–Hood flow past a porous strip, with an inflow and two decades in each parameter."""
    msh = mesh.create_unit_square(comm, 3, 3)
    V, (w, p), (v, q), x = mixed(msh, ("Lagrange", 2, (2,)), ("Lagrange", 1, None))
    nu, drag = tdv.Parameter(msh, "nu", 0.1, 10, True), tdv.Parameter(msh, "drag", 1, 100, True)
    porous = conditional(x[1] < 1 / 3, drag, 0.0)
    a = (nu * inner(grad(w), grad(v)) + porous * dot(w, v) - p * div(v) - q * div(w)) * dx
    walls = np.concatenate([side(msh, *where)[0] for where in ((0, 0), (1, 0), (1, 1))])
    bcs = [held_part(V, 0, walls, lambda x: np.outer([1, 0], (1 - x[0]) * x[1] * (1 - x[1])))]
    sensors = tdv.PointSensors(V, POINTS[:4], component=0)
    sensors += tdv.PointSensors(V, POINTS[4:], component=2)
    f, modes = v[1] * dx, [1.0, x[1]]
    return Case(V, a, f, modes, source_in(0), over(dx), sensors, [nu, drag], bcs, is_balanced=True)


def darcy(comm):
    """Mixed Poisson on Raviart–Thomas elements, written so that the coupling is skew."""
    msh = mesh.create_unit_square(comm, 4, 4)
    V, (flux, p), (v, q), x = mixed(msh, ("RT", 1, None), ("DG", 0, None))
    k = tdv.Parameter(msh, "k", 0.03, 30, log=True)
    a = (dot(flux, v) * conditional(x[0] < 0.5, 1 / k, 1.0) - p * div(v) + q * div(flux)) * dx
    sensors = tdv.PointSensors(V, POINTS[:4], component=2)
    sensors += tdv.PointSensors(V, POINTS[4:], component=0)
    return Case(V, a, q * dx, [1.0, x[0]], source_in(2), over(dx), sensors, [k], is_balanced=True)


def insulated(comm):
    """Neumann's problem, whose mean is fixed by a multiplier in a Real space."""
    msh = mesh.create_unit_square(comm, 5, 5)
    parts = [basix.ufl.element("Lagrange", "triangle", 1), basix.ufl.real_element("triangle", ())]
    V, x = tdv.mixed_space(msh, parts), ufl.SpatialCoordinate(msh)
    (y, c), (v, d) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    k = tdv.Parameter(msh, "k", 0.1, 10, log=True)
    a = (conditional(x[0] < 0.4, k, 1.0) * inner(grad(y), grad(v)) + c * v + y * d) * dx
    f, modes, sensors = x[0] * v * dx, [x[1], x[0] ** 2], tdv.PointSensors(V, POINTS, component=0)
    return Case(V, a, f, modes, source_in(0), over(dx), sensors, [k], is_balanced=True)


def between_resonances(comm, band=(4.8, 6.9)):
    """Helmholtz's equation above the first resonance of a square, at 4.5, and below the next."""
    msh = mesh.create_unit_square(comm, 8, 8)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    k = tdv.Parameter(msh, "k", *band)
    a, bcs = (inner(grad(y), grad(v)) - k**2 * y * v) * dx, [held(V, boundary(msh))]
    f, sensors = exp(x[0]) * v * dx, tdv.PointSensors(V, POINTS)
    return Case(V, a, f, [1.0, x[0]], over(dx), over(dx), sensors, [k], bcs, is_balanced=True)


def absorbing(comm, absorption=1.0, band=(2, 8)):
    """Sound between absorbing walls over a wide band, as a real and an imaginary part."""
    msh = mesh.create_unit_square(comm, 6, 6)
    V, y, v, x = symbols(msh, ("Lagrange", 1, (2,)))
    k, share = tdv.Parameter(msh, "k", *band), fem.Constant(msh, absorption)
    a = (inner(grad(y), grad(v)) - k**2 * dot(y, v)) * dx
    a += share * k * (y[1] * v[0] - y[0] * v[1]) * ufl.ds
    f, sensors = x[0] ** 2 * v[1] * dx, tdv.PointSensors(V, POINTS, component=0)
    return Case(V, a, f, [1.0, x[1]], source_in(0), over(dx), sensors, [k], is_balanced=True)


def thermoelastic(comm, heat_unit=1.0):
    """Heated aluminium in SI units: the rows of its two equations are ten decades apart."""
    msh = mesh.create_unit_square(comm, 4, 4)
    V, (w, T), (v, s), x = mixed(msh, ("Lagrange", 1, (2,)), ("Lagrange", 1, None))
    k, growth = tdv.Parameter(msh, "k", 150, 300, True), tdv.Parameter(msh, "growth", 1e-5, 1e-4)
    strain, unit = sym(grad(w)) - growth * T * ufl.Identity(2), fem.Constant(msh, heat_unit)
    stress = 5.2e10 * strain + 5.1e10 * ufl.tr(strain) * ufl.Identity(2)
    a = (inner(stress, sym(grad(v))) + unit * k * dot(grad(T), grad(s))) * dx
    bcs = [held_part(V, part, side(msh, 0, 0)[0]) for part in (0, 1)]
    sensors = tdv.PointSensors(V, POINTS[:3], component=2)
    sensors += tdv.PointSensors(V, POINTS[3:], component=0)

    def b(u, v):
        return unit * 1e3 * u * v[2] * dx

    f, modes = unit * 1e3 * x[1] * s * dx, [1.0, x[0]]
    return Case(V, a, f, modes, b, over(dx), sensors, [k, growth], bcs, is_balanced=True)


#: Those whose symmetric part is no inner product.
INDEFINITE_KINDS = [brinkman, darcy, insulated, between_resonances, absorbing, thermoelastic]
KINDS = [
    block,
    advection,
    elasticity,
    lifted,
    boundary_parameters,
    hexahedra,
    boundary_field,
    domain_field,
    ten_parameters,
    sign_change,
    non_affine,
    two_fields,
    bare,
]


@cache
def shared(kind):
    """The case on all ranks."""
    return kind(MPI.COMM_WORLD)


@cache
def serial(kind):
    """The case, whole on each rank."""
    return shared(kind) if MPI.COMM_WORLD.size == 1 else kind(MPI.COMM_SELF)
