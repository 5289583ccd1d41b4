"""Weigh the load on a steel bracket with strain gauges, and find how stiff its mounting is.

The bracket is a plate in plane stress with a hole, meshed by meshes/make_bracket.py. It is bolted
to a wall that gives way a little, and something presses on a pad at its tip. Units: SI.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, gather_triangles, is_root, say
from dolfinx import fem, io
from ufl import dot, dx, grad, inner, sym, tr

import threedvar_fenicsx as tdv

options = arguments(__doc__)
WALL, PAD = 1, 2  # the mesh's tags
THICKNESS, POISSON, PAD_CENTRE, PAD_LENGTH = 0.008, 0.3, 0.175, 0.05
TRUE_MU = {"E": 210e9, "wall": 2e12}
TRUE_LOAD = outwards, downwards, moment = 1500, 6000, 48

path = Path(__file__).parent / "meshes" / "bracket.xdmf"
with io.XDMFFile(MPI.COMM_WORLD, path, "r", io.XDMFFile.Encoding.ASCII) as file:
    msh = file.read_mesh()
    msh.topology.create_connectivity(1, 2)
    ds = ufl.ds(domain=msh, subdomain_data=file.read_meshtags(msh, "edges"))
V = fem.functionspace(msh, ("Lagrange", 1 if options.small else 2, (2,)))
y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
E = tdv.Parameter(msh, "E", 180e9, 220e9)
wall = tdv.Parameter(msh, "wall", 1e11, 1e14, log=True)  # the mounting's stiffness, in Pa/m


def stress(displacement, modulus):
    strain = sym(grad(displacement))
    swelling = POISSON / (1 - POISSON) * tr(strain) * ufl.Identity(2)
    return modulus / (1 + POISSON) * (strain + swelling)


def gauge(position, degrees, radius=0.003):
    """The strain along a direction, averaged over a spot. With Constants, all compile as one."""
    angle = np.radians(degrees)
    along = fem.Constant(msh, np.array([np.cos(angle), np.sin(angle)]))
    offset = (x - fem.Constant(msh, np.array(position))) / radius
    weight = ufl.exp(-dot(offset, offset)) / (np.pi * radius**2)
    return weight * dot(along, grad(v) * along) * dx(degree=8)


# The load's modes are line loads, scaled so that their coefficients are the force outwards, the
# force downwards and the clockwise moment about the pad's centre. The product puts ‖u‖ in newtons.
arm = x[0] - PAD_CENTRE
modes = [[1 / PAD_LENGTH, 0], [0, -1 / PAD_LENGTH], [0, -12 * arm / PAD_LENGTH**3]]
correction = tdv.Correction(
    modes, b=lambda u, v: dot(u, v) * ds(PAD), product=lambda u, w: PAD_LENGTH * dot(u, w) * ds(PAD)
)
a = THICKNESS * (inner(stress(y, E), sym(grad(v))) * dx + wall * dot(y, v) * ds(WALL))
model = tdv.Model(a=a, correction=correction)

# Strains hardly feel the wall, so a dial gauge joins them. Each kind has its own noise and unit.
gauges = {(0.02, 0.11): 0, (0.06, 0.107): 0, (0.125, 0.11): 0, (0.11, 0.085): 45}  # place: angle
gauges |= {(0.02, 0.012): 25, (0.075, 0.038): 25, (0.135, 0.066): 25}
sensors = tdv.FormSensors([gauge(place, angle) for place, angle in gauges.items()])
sensors += tdv.PointSensors(V, [(0.1, 0.12)], ["dial"], component=1)
noise = [1e-6] * len(gauges) + [0.5e-6]
tip = tdv.PointSensors(V, [(0.2, 0.085)], ["tip deflection"], component=1)
rom = tdv.reduce(model, sensors, tol=1e-4, outputs=tip, training=100)
say(rom)

# Synthetic data: the load comes in a narrow peak off the pad's centre, which no mode can match.
peak = ufl.exp(-(((arm - moment / downwards) / 0.006) ** 2)) / (0.006 * np.pi**0.5)
load = peak * (outwards * v[0] - downwards * v[1]) * ds(PAD, degree=8)
real = tdv.TruthProblem(tdv.Model(a=a, f=load, correction=correction), sensors).forward(TRUE_MU)
readings = np.random.default_rng(3).normal(sensors.read(real), noise)

# Online. E must be known, since a stiffer steel under a greater load would read the same. λ is the
# prior variance of each orthonormal mode: loads of some 10 kN would not surprise us.
settings = {"lam": 10e3**2, "noise": noise}
solution = rom.reconstruct(rom.estimate(readings, fixed={"E": TRUE_MU["E"]}, **settings))
spread = solution.posterior_std
for i, name in enumerate(["Force outwards (N)", "Force downwards (N)", "Moment (N m)"]):
    say(f"{name}: {solution.correction[i]:.0f} ± {spread.correction[i]:.0f} (true {TRUE_LOAD[i]})")
say(f"Wall stiffness (Pa/m): {solution.mu['wall']:.3g} ± {spread.mu['wall']:.1g} (true 2e+12)")
truth = tdv.TruthProblem(model, sensors, outputs=tip)
check_bounds(truth, solution, truth.solve(readings, mu=solution.mu, **settings))
rom.write_vtu(options.output / "bracket.vtu", solution)


def von_mises(displacement):
    s, result = stress(displacement, TRUE_MU["E"]), fem.Function(fem.functionspace(msh, ("DG", 1)))
    formula = ufl.sqrt(1.5 * inner(s, s) - 0.5 * tr(s) ** 2)
    result.interpolate(fem.Expression(formula, result.function_space.element.interpolation_points))
    return result


fields = [gather_triangles(von_mises(state)) for state in (real, solution.state)]
if is_root:
    figure, axes = plt.subplots(1, 2, figsize=(11.4, 4.3), sharey=True, layout="compressed")
    loads = TRUE_LOAD, solution.correction
    for axis, (grid, values), (out, down, turn) in zip(axes, fields, loads, strict=True):
        colours = axis.tricontourf(grid, values / 1e6, np.arange(0, 81, 10), extend="max")
        contact = PAD_CENTRE + turn / down
        axis.quiver(contact, 0.12, out, -down, pivot="tip", scale=2.4e5, scale_units="x")
        axis.text(contact - 0.01, 0.133, f"{down:.0f} N down, {out:.0f} N out", ha="right")
        axis.axvspan(-0.008, 0, facecolor="0.85", hatch="//")
        axis.set(xlabel="x (m)", aspect="equal", xlim=(-0.008, 0.21), ylim=(-0.005, 0.15))
    for place, angle in zip(gauges, np.radians(list(gauges.values())), strict=True):
        ends = place + 0.004 * np.outer([-1, 1], [np.cos(angle), np.sin(angle)])
        (strip,) = axes[1].plot(*ends.T, color="orangered", linewidth=4)
    (dial,) = axes[1].plot(*sensors.positions[-1], "wo", mec="k")
    axes[1].legend([strip, dial], ["strain gauge", "dial gauge"], loc="lower right")
    axes[0].set(title="Truth", ylabel="y (m)")
    axes[1].set(title="Estimate")
    figure.colorbar(colours, ax=axes, label="von Mises stress (MPa)")
    figure.savefig(options.output / "bracket.png")
