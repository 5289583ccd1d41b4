"""Find a hidden heat source behind a plate, from one infrared image.

An aluminium plate is clamped to a warm block on the left, and both its faces lose heat to the room
at a rate that is not known. Somewhere behind it a part has begun to run hot. Every pixel is a
sensor, so there are more sensors than unknowns. Units: mm, W, and K above the room.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, is_root, say
from dolfinx import fem, mesh
from ufl import grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
LENGTH, WIDTH, CLAMP = 160.0, 120.0, 25.0
CONDUCTANCE = 0.2  # in W/K: the conductivity times the thickness
TRUE_H, TRUE_PLACE, TRUE_POWER, RADIUS = 12.0, (104.0, 43.0), 0.4, 13.0

cells, image_shape = ([24, 18], (48, 64)) if options.small else ([64, 48], (240, 320))
corners = [[0, 0], [LENGTH, WIDTH]]
msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
T, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
dx = ufl.dx(degree=3)

h = tdv.Parameter(msh, "h", 5, 25, log=True)  # on each face, in W/(m² K)
a = (CONDUCTANCE * inner(grad(T), grad(v)) + 2e-6 * h * T * v) * dx
clamped = fem.dirichletbc(CLAMP, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)

# The correction is a source in W/mm², bilinear between knots. Nothing is mounted near the clamp,
# so the image there tells the cooling apart from the source.
SPACING = 20.0
knots = [(i, j) for j in np.arange(20, WIDTH, SPACING) for i in np.arange(60, LENGTH, SPACING)]


def hat(x, knot, larger=np.maximum):
    across, up = (larger(0, 1 - abs(x[axis] - knot[axis]) / SPACING) for axis in (0, 1))
    return across * up


def load(u, v):
    return u * v * dx


correction = tdv.Correction([hat(x, knot, ufl.max_value) for knot in knots], b=load, product=load)
model = tdv.Model(a=a, correction=correction, bcs=[clamped])

# The camera: points in an array of shape (rows, columns, 2), with the top row first.
up, across = ((np.arange(count) + 0.5) / count for count in image_shape)
X, Y = np.meshgrid(LENGTH * across, WIDTH * up[::-1])
camera = tdv.PointSensors(V, np.stack([X, Y], axis=-1))
outputs = {"mean temperature": v / (LENGTH * WIDTH) * dx}

rom = tdv.reduce(model, camera, tol=1e-7, outputs=outputs)
say(rom)

# Synthetic data, from a round source that the knots cannot match exactly. The noise grows towards
# the corners, one pixel in a hundred is dead, and a shiny label has been masked out.
squared_distance = (x[0] - TRUE_PLACE[0]) ** 2 + (x[1] - TRUE_PLACE[1]) ** 2
spot = ufl.exp(-squared_distance / (2 * RADIUS**2)) / (2 * np.pi * RADIUS**2)
faulty = tdv.Model(a=a, f=TRUE_POWER * spot * v * dx, correction=correction, bcs=[clamped])
real = tdv.TruthProblem(faulty, camera[:1]).forward({"h": TRUE_H})
rng = np.random.default_rng(3)
noise = 0.1 + 0.1 * ((X - LENGTH / 2) ** 2 + (Y - WIDTH / 2) ** 2) / 100**2
image = rng.normal(camera.read(real).reshape(image_shape), noise)
image[rng.random(image_shape) < 0.01] = np.nan
image[(abs(X - 125) < 18) & (abs(Y - 98) < 9)] = np.nan

# Online. The image and its noise go in as they are. √λ is 0.4 W over a patch of 40 mm, in U's norm.
settings = {"lam": (0.4 / 40) ** 2, "noise": noise}
fit = rom.reconstruct(rom.estimate(image, cost="objective", **settings))
source = sum(u * hat((X, Y), knot) for u, knot in zip(fit.correction, knots, strict=True))
hot = source > source.max() / 4
place = [np.average(coordinate[hot], weights=source[hot]) for coordinate in (X, Y)]
say(f"Failed pixels: {len(fit.failed)} of {image.size}. The misfit {fit.misfit_test}")
say(f"Heat transfer: {fit.mu['h']:.2f} ± {fit.posterior_std.mu['h']:.2f} W/(m² K) (true {TRUE_H})")
say(f"Hidden power: {SPACING**2 * fit.correction.sum():.3f} W (true {TRUE_POWER})")
say(f"Its centre: ({place[0]:.1f}, {place[1]:.1f}) mm (true {TRUE_PLACE[0]}, {TRUE_PLACE[1]})")
truth = tdv.TruthProblem(model, camera, outputs=outputs)
check_bounds(truth, fit, truth.solve(image, mu=fit.mu, **settings))
rom.write_vtu(options.output / "infrared.vtu", fit)

if is_root:
    sound = rom.forward(fit.mu).reshape(image_shape)
    panels = [
        ("Infrared image", image, "K above the room", "inferno"),
        ("Less the plate without a source", image - sound, "K", "inferno"),
        ("Estimated source", 1e6 * source, "W/m²", "viridis"),
    ]
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), sharey=True, layout="constrained")
    for axis, (title, values, unit, cmap) in zip(axes, panels, strict=True):
        colours = axis.imshow(values, cmap, extent=(0, LENGTH, 0, WIDTH), interpolation="nearest")
        axis.set(title=title, xlabel="x (mm)")
        figure.colorbar(colours, ax=axis, label=unit, location="bottom", shrink=0.9)
    axes[0].set_ylabel("y (mm)")
    half_height = RADIUS * np.sqrt(2 * np.log(2))
    label = "true source, at half its peak"
    axes[2].add_patch(plt.Circle(TRUE_PLACE, half_height, fill=False, color="r", label=label))
    axes[2].legend(loc="upper left")
    figure.savefig(options.output / "infrared.png")
