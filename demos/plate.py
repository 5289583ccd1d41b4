"""The NAFEMS T4 plate: reproduce the benchmark, then find a fouled patch on its cooled edge.

The plate is held at 100 °C below, insulated on the left, and cooled to 0 °C on the right and on
top. A deposit blocks part of the right edge. The model knows nothing of it, but thermocouples
inside the plate show how much heat fails to leave, and where. Units: m, W and °C.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, gather_triangles, is_root, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
WIDTH, HEIGHT, CONDUCTIVITY, NOISE = 0.6, 1.0, 52.0, 0.05
RIGHT, TOP = 1, 2
mu = {"h": 750.0}  # the benchmark's heat transfer coefficient, in W/(m² K)

cells = [18, 30] if options.small else [48, 80]
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [WIDTH, HEIGHT]], cells)
V = fem.functionspace(msh, ("Lagrange", 2))
T, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
cooled = mesh.locate_entities_boundary(
    msh, 1, lambda x: np.isclose(x[0], WIDTH) | np.isclose(x[1], HEIGHT)
)
sides = np.where(mesh.compute_midpoints(msh, 1, cooled)[:, 1] < HEIGHT - 1e-9, RIGHT, TOP)
ds = ufl.ds(domain=msh, subdomain_data=mesh.meshtags(msh, 1, cooled, sides.astype(np.int32)))

# The correction is an extra heat flux into the right edge, piecewise linear in the height. Its
# product is the mean square, so that √λ has the unit of a flux.
knots = np.linspace(0, HEIGHT, 11 if options.small else 21)[1:]  # the corner is held at 100 °C
hats = [ufl.max_value(0, 1 - abs(x[1] - knot) / knots[0]) for knot in knots]
correction = tdv.Correction(
    hats, b=lambda u, v: u * v * ds(RIGHT), product=lambda u, w: u * w / HEIGHT * ds(RIGHT)
)
h = tdv.Parameter(msh, "h", 250, 2250, log=True)
fouling = fem.Function(V)  # the share of the cooling that is lost: none, as far as the model knows
a = CONDUCTIVITY * inner(grad(T), grad(v)) * dx + h * (1 - fouling) * T * v * ds((RIGHT, TOP))
bcs = [fem.dirichletbc(100.0, bottom, V)]
model = tdv.Model(a=a, correction=correction, bcs=bcs)

# Offline: choose the thermocouples from a grid that keeps 5 cm from the edges, and reduce.
grid = [(i, j) for i in np.linspace(0.05, 0.55, 11) for j in np.linspace(0.05, 0.95, 37)]
placement = tdv.Placement(tdv.PointSensors(V, grid), beta=None, max_sensors=len(knots) + 2)
point_E = tdv.PointSensors(V, [[0.6, 0.2]], ["T(0.6, 0.2)"])
rom = tdv.reduce(model, placement, tol=1e-4, outputs=point_E)
say(rom)

truth = tdv.TruthProblem(model, rom.sensors, outputs=point_E)
clean = truth.forward(mu)
say(f"Clean plate: T(0.6, 0.2) = {point_E.read(clean)[0]:.2f} °C (NAFEMS T4: 18.25 °C)")


def deposit(height):
    return 0.9 * np.exp(-(((height - 0.3) / 0.12) ** 4))


# Synthetic data. A model keeps the values it was built with, so `model` stays clean.
fouling.interpolate(lambda x: deposit(x[1]))
real = tdv.TruthProblem(tdv.Model(a=a, correction=correction, bcs=bcs), point_E).forward(mu)
fouling.x.array[:] = 0
readings = np.random.default_rng(1).normal(rom.sensors.read(real), NOISE)

# Online. λ is the prior variance of each orthonormal mode, and we expect some 3 kW/m² in each.
settings = {"mu": mu, "lam": 3e3**2, "noise": NOISE}
solution = rom.reconstruct(rom.solve(readings, **settings))
(estimate,), (spread,) = solution.outputs.values(), solution.posterior_std.outputs.values()
(actual,) = point_E.read(real)
say(f"Fouled plate: T(0.6, 0.2) = {estimate:.2f} ± {spread:.2f} °C (true {actual:.2f})")
check_bounds(truth, solution, truth.solve(readings, **settings))
rom.write_vtu(options.output / "plate.vtu", solution)

heights = np.linspace(0, HEIGHT, 201)
edge = tdv.PointSensors(V, [(WIDTH, height) for height in heights])
blocked = mu["h"] * deposit(heights) * edge.read(real)
found, peak = knots[solution.correction.argmax()], heights[blocked.argmax()]
say(f"Height of the largest blocked flux: {found:.2f} m (true {peak:.2f})")
fields = [gather_triangles(state) for state in (clean, real, solution.state)]
if is_root:
    figure, axes = plt.subplots(1, 3, figsize=(10, 4.6), sharey=True, layout="constrained")
    (triangles, baseline), levels = fields[0], np.arange(0, 21, 2)
    for axis, (_, values), title in zip(axes, fields[1:], ("Truth", "Estimate"), strict=False):
        rise = np.maximum(values - baseline, 0)
        colours = axis.tricontourf(triangles, rise, levels, cmap="inferno")
        axis.set(title=title, xlabel="x (m)", aspect="equal")
    axes[1].plot(*rom.sensors.positions.T, "wo", mec="k", ms=5, label="thermocouples")
    axes[1].legend(loc="upper left")
    axes[0].set_ylabel("y (m)")
    figure.colorbar(colours, ax=axes[:2], label="rise above the clean plate (K)", location="left")
    flux, band = solution.correction / 1e3, 2 * solution.posterior_std.correction / 1e3
    axes[2].fill_betweenx(knots, flux - band, flux + band, alpha=0.25, label="± 2σ")
    axes[2].plot(flux, knots, "o-", ms=4, label="estimate")
    axes[2].plot(blocked / 1e3, heights, "k--", label="truth")
    axes[2].set(title="Right edge", xlabel="blocked heat flux (kW/m²)", xlim=(-12, 32))
    axes[2].set_ylim(0, HEIGHT)
    axes[2].legend(loc="center right", bbox_to_anchor=(1, 0.7))
    figure.savefig(options.output / "plate.png")
