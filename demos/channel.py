"""Find the profile of the flow into a channel, and the drag of a filter in it, from six probes.

The model is Stokes–Brinkman flow on Taylor–Hood elements: a saddle point, which is not coercive.
A porous filter covers part of the floor. Units: mm, s and mPa.
"""

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, gather_triangles, is_root, say
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
LENGTH, VISCOSITY, NOISE, TRUE_DRAG = 3.0, 1.0, 0.01, 60.0  # the channel is 1 mm wide

cells = [12, 6] if options.small else [48, 18]
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, 1]], cells)
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
V = tdv.mixed_space(msh, [velocity, basix.ufl.element("Lagrange", "triangle", 1)])
(w, p), (v, q), x = ufl.TrialFunctions(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(msh)
n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)

walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
at_rest = fem.Function(V.sub(0).collapse()[0])
dofs = fem.locate_dofs_topological((V.sub(0), at_rest.function_space), 1, walls)
bcs = [fem.dirichletbc(at_rest, dofs, V.sub(0))]
left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
inlet = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, left, 1))

drag = tdv.Parameter(msh, "drag", 5, 500, log=True)  # viscosity over permeability
in_filter = ufl.conditional(ufl.And(abs(x[0] - 1.75) < 0.5, x[1] < 0.5), 1.0, 0.0)
a = (VISCOSITY * inner(grad(w), grad(v)) + drag * in_filter * dot(w, v)) * dx
a -= (p * div(v) + q * div(w)) * dx


def traction(w, p):
    return VISCOSITY * grad(w) * n - p * n


def imposed(inflow):
    """Nitsche's terms for a velocity at the inlet. They are linear in it, as a correction is."""
    return dot(inflow, 40 * VISCOSITY / h * v - traction(v, q)) * inlet


def fed_by(modes):
    """The model whose correction is the inflow. Its product makes √λ a speed."""
    correction = tdv.Correction(
        modes,
        b=lambda u, _: imposed(ufl.as_vector([u, 0])),
        product=lambda u, z: (u * z + 0.1 * u.dx(1) * z.dx(1)) * inlet,
    )
    return tdv.Model(
        a=a + imposed(w) - dot(traction(w, p), v) * inlet, correction=correction, bcs=bcs
    )


# Offline. A profile fades within half a width, so four probes stand near the inlet.
waves = np.pi * np.arange(1, 5)
model = fed_by([ufl.sin(wave * x[1]) for wave in waves])
probes = [(0.15, 0.2), (0.15, 0.4), (0.15, 0.6), (0.15, 0.8), (1.75, 0.75), (2.35, 0.25)]
sensors = tdv.PointSensors(V, probes, component=0)
outputs = {"flow rate": -dot(v, n) * inlet}  # in mm²/s
rom = tdv.reduce(model, sensors, tol=1e-4, outputs=outputs)
say(rom)


def jet(height):
    """A lopsided inflow, which four sines cannot match."""
    return 15 * height**4 * (1 - height) + height * (1 - height)


real = tdv.TruthProblem(fed_by([jet(x[1])]), sensors).forward({"drag": TRUE_DRAG}, [1.0])
readings = np.random.default_rng(3).normal(sensors.read(real), NOISE)

# Online: the posterior of the drag and the inflow, and the flow at its mean.
settings = {"lam": 1.0, "noise": NOISE}
posterior = rom.posterior(readings, **settings)
rate, spread = posterior.outputs["flow rate"], posterior.std.outputs["flow rate"]
say(f"Drag: {posterior.mu['drag']:.0f} ± {posterior.std.mu['drag']:.0f} (true {TRUE_DRAG:.0f})")
say(f"Flow rate: {rate:.3f} ± {spread:.3f} mm²/s (true {2 / 3:.3f})")
solution = rom.reconstruct(rom.solve(readings, mu=posterior.mu, **settings))
truth = tdv.TruthProblem(model, sensors, outputs=outputs)
check_bounds(truth, solution, truth.solve(readings, mu=posterior.mu, **settings))
rom.write_vtu(options.output / "channel.vtu", solution)

fields = [gather_triangles(state.sub(0).sub(0).collapse()) for state in (real, solution.state)]
if is_root:
    layout = {"figsize": (10, 4.6), "width_ratios": (1, 2.2), "layout": "constrained"}
    figure, axes = plt.subplot_mosaic([["inflow", "True"], ["inflow", "Estimated"]], **layout)
    for title, field in zip(("True", "Estimated"), fields, strict=True):
        colours = axes[title].tricontourf(*field, np.arange(0, 1.7, 0.1), extend="both")
        axes[title].add_patch(plt.Rectangle((1.25, 0), 1, 0.5, fill=False, ec="w", ls="--"))
        axes[title].set(title=f"{title} flow, with the filter dashed", aspect="equal")
    axes["Estimated"].plot(*sensors.positions.T, "wo", mec="k", label="probe")
    axes["Estimated"].set_xlabel("x (mm)")
    axes["Estimated"].legend(loc="upper right")
    figure.colorbar(colours, ax=[axes["True"], axes["Estimated"]], label="velocity along x (mm/s)")
    heights = np.linspace(0, 1, 101)
    axes["inflow"].plot(np.sin(np.outer(heights, waves)) @ posterior.correction, heights)
    axes["inflow"].plot(jet(heights), heights, "k--")
    axes["inflow"].legend(["estimate", "truth"], loc="lower right")
    axes["inflow"].set(title="Inflow", xlabel="velocity (mm/s)", ylabel="y (mm)", ylim=(0, 1))
    figure.savefig(options.output / "channel.png")
