"""Find the panel that hums in the wall of a room, from the amplitude and phase at six microphones.

The model is Helmholtz's equation, with walls that absorb an unknown share of the sound. The
pressure is complex, so the state is its real and its imaginary part. Units: m, s and Pa.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, gather_triangles, is_root, say
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
LENGTH, WIDTH, SPEED, DENSITY, NOISE, PANELS = 4.0, 3.0, 343.0, 1.2, 0.002, 4
HUM, TRUE_ADMITTANCE = 100.0, 0.3  # in Hz, and relative to that of air

cells = [8, 6] if options.small else [32, 24]
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, WIDTH]], cells)
V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
p, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
front = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
wall = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, front, 1))


def times_i(z):
    return ufl.as_vector([-z[1], z[0]])


frequency = tdv.Parameter(msh, "frequency", *((95, 105) if options.small else (80, 125)))
admittance = tdv.Parameter(msh, "admittance", 0.15, 0.6, log=True)
k = 2 * np.pi * frequency / SPEED
a = (inner(grad(p), grad(v)) - k**2 * dot(p, v)) * dx + k * admittance * dot(times_i(p), v) * ds


def driven_by(modes):
    """The model whose correction is the front wall's complex velocity, in mm/s."""
    correction = tdv.Correction(
        modes,
        b=lambda u, v: 1e-3 * DENSITY * SPEED * k * dot(times_i(u), v) * wall,
        product=lambda u, w: dot(u, w) * wall,
    )
    return tdv.Model(a=a, correction=correction)


# Offline, for the whole band. Each panel is 1 m wide, and each microphone gives two readings.
panels = [ufl.conditional(abs(x[0] - index - 0.5) < 0.5, 1.0, 0.0) for index in range(PANELS)]
model = driven_by([panel * part for panel in panels for part in ufl.unit_vectors(2)])
places = np.array([(0.5, 0.6), (1.4, 0.9), (2.4, 0.5), (3.5, 0.8), (1.1, 2.3), (3.2, 2.5)])
sensors = tdv.PointSensors(V, places, component=0) + tdv.PointSensors(V, places, component=1)
desk = tdv.PointSensors(V, [(2.0, 1.8)], ["real part at the desk"], component=0)
rom = tdv.reduce(model, sensors, tol=1e-2 if options.small else 1e-3, outputs=desk)
say(rom)

# Synthetic data: the third panel bulges, where the model knows only panels that move as a whole.
bulge = panels[2] * (1 + 0.5 * ufl.cos(2 * np.pi * (x[0] - 2.5))) * ufl.as_vector([0.6, 0.8])
mu = {"frequency": HUM, "admittance": TRUE_ADMITTANCE}
real = tdv.TruthProblem(driven_by([bulge]), sensors).forward(mu, [1.0])
readings = np.random.default_rng(4).normal(sensors.read(real), NOISE)

# Online. The frequency is known from the recording.
settings = {"lam": 1.0, "noise": NOISE}
posterior = rom.posterior(readings, fixed={"frequency": HUM}, **settings)
found, spread = posterior.mu["admittance"], posterior.std.mu["admittance"]
say(f"Admittance of the walls: {found:.3f} ± {spread:.3f} (true {TRUE_ADMITTANCE})")
amplitudes = np.linalg.norm(posterior.correction.reshape(PANELS, 2), axis=1)
say("Amplitudes of the panels:", *(f"{value:.2f}" for value in amplitudes), "mm/s (true 0 0 1 0)")
solution = rom.reconstruct(rom.solve(readings, mu=posterior.mu, **settings))
truth = tdv.TruthProblem(model, sensors, outputs=desk)
check_bounds(truth, solution, truth.solve(readings, mu=posterior.mu, **settings))
rom.write_vtu(options.output / "room.vtu", solution)

fields = [[gather_triangles(y.sub(i).collapse()) for i in (0, 1)] for y in (real, solution.state)]
if is_root:
    layout = {"figsize": (11, 3.3), "width_ratios": (3, 3, 2), "layout": "constrained"}
    figure, axes = plt.subplots(1, 3, **layout)
    for axis, parts, title in zip(axes, fields, ("True", "Estimated"), strict=False):
        (triangles, real_part), (_, imaginary_part) = parts
        level = 20 * np.log10(np.hypot(real_part, imaginary_part) / np.sqrt(2) / 20e-6)
        colours = axis.tricontourf(triangles, level, range(60, 83, 2), cmap="magma", extend="both")
        axis.set(title=f"{title} sound at {HUM:.0f} Hz", xlabel="x (m)", aspect="equal")
    axes[0].set_ylabel("y (m)")
    axes[1].plot(*places.T, "wo", mec="k", label="microphone")
    axes[1].legend(loc="upper center")
    figure.colorbar(colours, ax=axes[:2], label="sound pressure level (dB)", shrink=0.85)
    along = np.linspace(0, LENGTH, 401)
    actual = (abs(along - 2.5) < 0.5) * (1 + 0.5 * np.cos(2 * np.pi * (along - 2.5)))
    axes[2].bar(np.arange(PANELS) + 0.5, amplitudes, 0.96, label="estimate")
    axes[2].plot(along, actual, "k--", label="truth")
    axes[2].set(title="The wall at y = 0", xlabel="x (m)", ylabel="amplitude (mm/s)")
    axes[2].legend(loc="upper left", handlelength=1)
    figure.savefig(options.output / "room.png")
