"""Small transient models, and their series by dense Gaussian conditioning, straight from UFL."""

import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dense import matrix, vector
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner
from zoo import held, over, side, symbols

import threedvar_fenicsx as tdv

POINTS = [[0.21, 0.13], [0.77, 0.39], [0.47, 0.66]]
TIMES = np.array([0.5, 0.52, 0.56, 0.57, 0.65, 0.73, 0.81, 1.0, 1.3])


@dataclass
class Rig:
    V: fem.FunctionSpace
    mass: ufl.Form
    a: ufl.Form
    f: ufl.Form
    space: list | fem.FunctionSpace
    b: object
    product_U: object
    parameters: list
    mu: dict
    bcs: list = field(default_factory=list)

    @cached_property
    def model(self):
        correction = tdv.Correction(self.space, b=self.b, product=self.product_U)
        return tdv.Model(a=self.a, f=self.f, mass=self.mass, correction=correction, bcs=self.bcs)

    @cached_property
    def sensors(self):
        return tdv.PointSensors(self.V, POINTS)

    @cached_property
    def outputs(self):
        return {"mean": self.parameters[0] * ufl.TestFunction(self.V) * dx}

    @cached_property
    def truth(self):
        return tdv.TruthProblem(self.model, self.sensors, outputs=self.outputs)

    @cached_property
    def rom(self):
        return self.reduced(1e-7)

    @cached_property
    def rough(self):
        """So coarse that its errors stand well above round-off."""
        return self.reduced(3e-2)

    def reduced(self, tol, **options):
        defaults = {"outputs": self.outputs, "initial": {"bump": self.bump}, "training": 8}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fresh parameters")
            options = defaults | {"timescales": (0.003, 1.0)} | options
            return tdv.reduce(self.model, self.sensors, tol, **options)

    @cached_property
    def bump(self):
        function = fem.Function(self.V)
        function.interpolate(lambda x: 1 + np.sin(3 * x[0]) * x[1])
        return function

    def timeline(self, initial="steady", uncertain=(), times=TIMES, **options):
        """With "bump" for that Function."""
        initial, *uncertain = (self.bump if s == "bump" else s for s in (initial, *uncertain))
        return tdv.Timeline(times, initial=initial, uncertain=uncertain, **options)


def wall(comm, flow=None, cells=6):
    """Heated from below, warm on top, and cooled by air on the right."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    k, c = tdv.Parameter(msh, "k", 0.5, 2, log=True), tdv.Parameter(msh, "c", 0.5, 3)
    air = tdv.Parameter(msh, "air", -1, 4)
    bottom, right = side(msh, 1, 0)[1], side(msh, 0, 1)[1]
    a, mass = k * inner(grad(y), grad(v)) * dx + y * v * right, (c + x[0]) * y * v * dx
    if flow:  # and half of the body has no capacity
        a += dot(ufl.as_vector(flow), grad(y)) * v * dx + 2 * y * v * dx
        mass = c * ufl.conditional(x[1] < 0.5, 1.0, 0.0) * y * v * dx
    bcs = [held(V, side(msh, 1, 1)[0], lambda x: 2 + x[0])]
    mu = {"k": 0.8, "c": 1.7, "air": np.sin(9 * TIMES) + 1}
    b = lambda u, v: k * u * v * bottom  # noqa: E731
    return Rig(V, mass, a, air * v * right, [1.0, x[0]], b, over(bottom), [k, c, air], mu, bcs)


def stream(comm):
    """Advection, a singular mass, and every parameter changing with time."""
    rig = wall(comm, flow=[-1.0, -3.0])
    rig.mu = rig.mu | {"k": 1 + np.cos(20 * TIMES) / 3, "c": 1.7 + np.sin(30 * TIMES)}
    return rig


def bath(comm):
    """The top's temperature is a known signal, so the mass acts on the lifting."""
    rig = wall(comm)
    air, top = rig.parameters[2], side(rig.V.mesh, 1, 1)[0]
    dofs = fem.locate_dofs_topological(rig.V, 1, top)
    rig.bcs = [fem.dirichletbc(air, dofs, rig.V)]
    return rig


def flask(comm):
    """Insulated all round, so that a alone is singular."""
    msh = mesh.create_unit_square(comm, 6, 6)
    V, y, v, x = symbols(msh, ("Lagrange", 1))
    k, bottom = tdv.Parameter(msh, "k", 0.5, 2), side(msh, 1, 0)[1]
    a = k * inner(grad(y), grad(v)) * dx
    return Rig(V, y * v * dx, a, x[0] * v * dx, [1.0], over(bottom), over(bottom), [k], {"k": 1.3})


def field_source(comm):
    """A correction in a function space that is larger than what the sensors see."""
    rig = wall(comm, cells=8)
    rig.space, rig.b, rig.product_U = fem.functionspace(rig.V.mesh, ("P", 1)), over(dx), over(dx)
    return rig


@cache
def built(make, comm="world"):
    return make(MPI.COMM_WORLD if comm == "world" else MPI.COMM_SELF)


CORRELATED = 0.01 * (np.eye(3) + 0.5)
#: A model, the options of its timeline, and the noise.
CASES = [
    (wall, {"memory": 0.2, "substeps": 3}, 0.1),
    (wall, {"memory": 0, "initial": 1.5}, np.array([0.1, 0.2, 0.05])),
    (wall, {"initial": "bump", "uncertain": [0.5]}, CORRELATED),
    (wall, {"uncertain": ["bump"], "substeps": 2}, 0.1),
    (stream, {"memory": 0.3, "initial": 2.0, "uncertain": ["bump", 0.3], "substeps": 2}, 0.1),
    (stream, {"memory": 0.1}, 0.1),
    (bath, {"memory": 0.2, "initial": 1.0, "substeps": 2}, 0.1),
    (flask, {"memory": 0.2, "initial": 2.0}, 0.1),
]


def logged(rows=None):
    """Readings that no model explains, with a failed sensor, a gap and a forecast."""
    readings = 2 + np.random.default_rng(0).normal(size=(rows or len(TIMES), len(POINTS))) / 3
    readings[2, 1] = readings[4] = readings[-1] = np.nan
    return readings


class DenseSeries:
    """The joint Gaussian of the shapes' coefficients, all corrections and all states."""

    def __init__(self, rig, timeline, mu, lam):
        V, count, times = rig.V, len(timeline), np.asarray(timeline.times)
        size, v = V.dofmap.index_map.size_local, ufl.TestFunction(V)
        boundary, free, unit = np.zeros(size), np.ones(size, dtype=bool), fem.Function(V)
        for bc in rig.bcs:
            free[bc.dof_indices()[0]] = False
        G = np.empty((len(rig.sensors), size))
        for index, row in enumerate(np.eye(size)):
            unit.x.array[:] = row
            G[:, index] = rig.sensors.read(unit)
        if isinstance(rig.space, list):
            modes = [fem.Constant(V.mesh, 1.0) * mode for mode in rig.space]
            forms = [[fem.form(rig.product_U(u, w)) for u in modes] for w in modes]
            U = np.array([[fem.assemble_scalar(form) for form in row] for row in forms])
            loads = [fem.form(rig.b(mode, v)) for mode in modes]
        else:
            u, w = ufl.TrialFunction(rig.space), ufl.TestFunction(rig.space)
            U, loads = matrix(rig.product_U(u, w)), None
        a, mass, f, output = map(fem.form, (rig.a, rig.mass, rig.f, rig.outputs["mean"]))

        def nodal(shape):
            return shape.x.array if isinstance(shape, fem.Function) else np.full(size, shape)

        def step(y, row, share, rate):
            for parameter in rig.parameters:
                values = np.broadcast_to(mu[parameter.name], count)
                parameter.value = share * values[row] + (1 - share) * values[row - 1]
            for bc in rig.bcs:
                bc.set(boundary)
            B = np.column_stack([*map(vector, loads)]) if loads else matrix(rig.b(u, v))
            K, load = matrix(a) + rate * matrix(mass), rate * matrix(mass) @ y
            load[:, 0] += vector(f)
            load[:, first + row * M : first + (row + 1) * M] += B
            K[~free], load[~free] = np.eye(size)[~free], 0
            load[~free, 0] = boundary[~free]
            return np.linalg.solve(K, load)

        # Column 0 is the mean, and the others belong to the unknowns.
        M, first, steps = len(U), 1 + len(timeline.uncertain), timeline.substeps
        y = np.zeros((size, first + count * M))
        if timeline.initial == "steady":
            y = step(y, 0, 1.0, 0.0)
        else:
            y[:, 0] = nodal(timeline.initial)
        for column, shape in enumerate(timeline.uncertain, 1):
            y[:, column] += nodal(shape)
        states, outputs = [y], []
        for row in range(1, count):
            for j in range(1, steps + 1):
                y = step(y, row, j / steps, steps / (times[row] - times[row - 1]))
            states.append(y)
        for row, y in enumerate(states):
            rig.parameters[0].value = np.broadcast_to(mu[rig.parameters[0].name], count)[row]
            outputs.append(vector(output) @ y)

        apart, memory = np.abs(times - times[:, None]), timeline.memory
        correlation = np.exp(-apart / memory) if memory else np.eye(count)
        of_u = lam * np.kron(correlation, np.linalg.inv(U))
        self.prior = scipy.linalg.block_diag(np.eye(first - 1), of_u)
        self.maps = {
            "correction": np.eye(first + count * M)[first:].reshape(count, M, -1),
            "readings": G @ np.array(states),
            "outputs": np.array(outputs),
            "state": np.array(states),
        }

    def condition(self, readings, noise):
        """For each part its mean, posterior deviation and scatter; and the log-evidence."""
        known = ~np.isnan(readings).ravel()
        seen = self.maps["readings"].reshape(len(known), -1)[known]
        covariance = noise if np.ndim(noise) == 2 else np.diag(np.ones(len(POINTS)) * noise**2)
        noise = np.kron(np.eye(len(readings)), covariance)[known][:, known]
        Q, innovation = seen[:, 1:], readings.ravel()[known] - seen[:, 0]
        total = Q @ self.prior @ Q.T + noise
        gain = np.linalg.solve(total, Q @ self.prior).T
        spreads = self.prior - gain @ Q @ self.prior, gain @ noise @ gain.T
        parts = {
            name: [table @ np.append(1, gain @ innovation)]
            + [np.sqrt(np.abs(np.sum(table[..., 1:] @ P * table[..., 1:], -1))) for P in spreads]
            for name, table in self.maps.items()
        }
        cost = innovation @ np.linalg.solve(total, innovation)
        return parts, -(cost + np.linalg.slogdet(2 * np.pi * total)[1]) / 2


def assert_conditioned(solution, dense, readings, noise, tol=1e-8, parts=None):
    """Compare the means, both kinds of error bar and the evidence."""
    expected, evidence = dense.condition(readings, noise)
    is_serial = MPI.COMM_WORLD.size == 1
    for name in parts or ["correction", "readings", "outputs", *["state"] * is_serial]:
        kinds = solution, solution.posterior_std, solution.std
        for kind, wanted, slack in zip(kinds, expected[name], (tol, 100 * tol, 1e-4), strict=True):
            found = getattr(kind, name)
            if isinstance(found, list):
                if not is_serial:
                    continue
                found = [function.x.array for function in found]
            found = found["mean"] if name == "outputs" else found
            scale = np.abs(wanted).max()
            np.testing.assert_allclose(found, wanted, 0, max(slack, tol) * scale, err_msg=name)
    np.testing.assert_allclose(solution.log_evidence, evidence, 100 * tol)
