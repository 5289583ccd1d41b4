"""Find where a pollutant enters a river, from concentrations at a grid of buoys.

Nothing is assumed of the source but smoothness, so the correction is a finite-element function on
the whole reach. The model is depth-averaged advection and dispersion. Units: m, s and g.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, gather_triangles, is_root, say
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
LENGTH, WIDTH, DEPTH, SPEED, NOISE = 200.0, 60.0, 2.0, 0.3, 0.005
SMOOTHNESS = 15.0  # the distance over which we expect the source to vary
mu = {"dispersion": 0.8}  # in m²/s

cells = [40, 12] if options.small else [80, 24]
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, WIDTH]], cells)
V = fem.functionspace(msh, ("Lagrange", 1))
c, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], LENGTH))
ds_outlet = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, outlet, 1))

# The water arrives clean. Without a Dirichlet condition on the inflow, a would not be coercive.
inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
flow = ufl.as_vector([4 * SPEED * x[1] / WIDTH * (1 - x[1] / WIDTH), 0])
dispersion = tdv.Parameter(msh, "dispersion", 0.6, 1.2)
a = (dispersion * inner(grad(c), grad(v)) + dot(flow, grad(c)) * v) * dx

# The model has no source of its own. An H¹ product makes rough corrections costly.
correction = tdv.Correction(
    V,
    b=lambda u, v: u / DEPTH * v * dx,
    product=lambda u, w: (u * w + SMOOTHNESS**2 * inner(grad(u), grad(w))) * dx,
)
model = tdv.Model(a=a, correction=correction, bcs=[fem.dirichletbc(0.0, inlet, V)])
columns, rows = (5, 3) if options.small else (9, 4)
buoys = [(i, j) for i in np.linspace(20, 180, columns) for j in np.linspace(7.5, 52.5, rows)]
sensors = tdv.PointSensors(V, buoys)
outputs = {"outflow": DEPTH * flow[0] * v * ds_outlet}  # in g/s

# Offline. U is too large to keep whole, so a greedy finds the part that the buoys can see.
tol = 1e-3 if options.small else 1e-4
rom = tdv.reduce(model, sensors, tol=tol, outputs=outputs, training=15)
say(rom)


def leak(x, place, rate, radius=8.0):
    squared_distance = (x[0] - place[0]) ** 2 + (x[1] - place[1]) ** 2
    return rate / (2 * np.pi * radius**2) * np.exp(-squared_distance / (2 * radius**2))


# Synthetic data: two leaks that are narrower than the gaps between the buoys, in a river that
# mixes 10% faster than we believe. One buoy has failed.
truth = tdv.TruthProblem(model, sensors, outputs=outputs)
source = fem.Function(V)
source.interpolate(lambda x: leak(x, (50, 38), 6.0) + leak(x, (128, 21), 4.0))
real = truth.forward({"dispersion": 1.1 * mu["dispersion"]}, source)
readings = np.random.default_rng(2).normal(sensors.read(real), NOISE)
readings[-2] = np.nan

# Online. We have no idea of the source's size, so we take the λ that makes the readings most
# likely. The posterior's spread includes the sources that no buoy would see.
solution = rom.reconstruct(rom.solve(readings, mu=mu, lam="evidence", noise=NOISE))
answer = rom.posterior(readings, noise=NOISE, fixed=mu)
outflow, spread = answer.outputs["outflow"], answer.std.outputs["outflow"]
say(f"Chosen λ = {solution.lam:.3g}; failed buoys: {', '.join(solution.failed)}")
say(f"Outflow of pollutant: {outflow:.2f} ± {spread:.2f} g/s (true 10.00)")
check_bounds(truth, solution, truth.solve(readings, mu=mu, lam=solution.lam, noise=NOISE))
rom.write_vtu(options.output / "pollutant.vtu", solution)

fields = [gather_triangles(f) for f in (source, solution.correction, real, solution.state)]
if is_root:
    triangles, found = fields[1]
    peak = found.argmax()
    say(f"Strongest source: at ({triangles.x[peak]:.0f}, {triangles.y[peak]:.0f}) m (true 50, 38)")
    figure, axes = plt.subplots(2, 2, figsize=(11, 4.3), layout="constrained")
    panels = [
        ("source", "mg/(m² s)", fields[:2], np.arange(-3, 16, 2), "magma"),
        ("concentration", "mg/m³", fields[2:], np.arange(0, 501, 50), "viridis"),
    ]
    for row, (name, unit, pair, levels, cmap) in zip(axes, panels, strict=True):
        for axis, (grid, values), title in zip(row, pair, ("True", "Estimated"), strict=True):
            colours = axis.tricontourf(grid, 1e3 * values, levels, cmap=cmap, extend="both")
            axis.set(title=f"{title} {name}", aspect="equal")
            axis.set(xlabel="downstream (m)", ylabel="across (m)")
            axis.label_outer()
        row[1].plot(*sensors.positions[~np.isnan(readings)].T, "wo", mec="k", ms=5, label="buoy")
        row[1].plot(*sensors.positions[np.isnan(readings)].T, "rX", mec="w", ms=9, label="failed")
        figure.colorbar(colours, ax=row, label=unit, aspect=10, pad=0.02, shrink=0.85)
    figure.legend(*row[1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(options.output / "pollutant.png")
