"""The heat flux into a wall that no sensor can touch, as a burner is switched on and off.

A steel wall of 120 × 20 mm has a flame on one face and cooling water on the other. Five
thermocouples lie 8 mm under the hot face, and two near the water, whose temperature is logged.
The correction is the flux, as a function of place and of time. Units: mm, s, W and °C.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, is_root, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
LENGTH, THICKNESS, CONDUCTIVITY, CAPACITY = 120.0, 20.0, 0.045, 3.7e-3
NOISE, TRUE_H = 0.5, 4000.0

cells = [12, 5] if options.small else [96, 20]
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, THICKNESS]], cells)
V = fem.functionspace(msh, ("Lagrange", 1))
T, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
is_hot, is_wet = (ufl.conditional(abs(x[1] - face) < 1e-9, 1, 0) for face in (THICKNESS, 0))

# The flux is a parabola along the wall, in kW/m². The product is its mean square.
s = 2 * x[0] / LENGTH - 1
correction = tdv.Correction(
    [1.0, s, s**2],
    b=lambda u, v: 1e-3 * is_hot * u * v * ufl.ds,
    product=lambda u, w: is_hot * u * w / LENGTH * ufl.ds,
)
h = tdv.Parameter(msh, "h", 1000, 10000, log=True)  # in W/(m² K), hence the 1e-6 below
water = tdv.Parameter(msh, "water", 5, 40)
model = tdv.Model(
    mass=CAPACITY * T * v * dx,
    a=CONDUCTIVITY * inner(grad(T), grad(v)) * dx + 1e-6 * h * is_wet * T * v * ufl.ds,
    f=1e-6 * h * water * is_wet * v * ufl.ds,
    correction=correction,
)
places = [(i, THICKNESS - 8) for i in (10, 35, 60, 85, 110)] + [(35, 2), (85, 2)]
sensors = tdv.PointSensors(V, places, unit="°C")
face = tdv.PointSensors(V, [(LENGTH / 2, THICKNESS)], ["face temperature"])
rom = tdv.reduce(model, sensors, tol=1e-3, outputs=face, timescales=(0.25, 240))
say(rom)

# The truth has finer time steps, and a flux that jumps. One thermocouple fails half way.
times = np.arange(0, 240, 4.0 if options.small else 2.0)
burner = 1.0 * ((times > 20) & (times <= 80)) + 0.6 * ((times > 130) & (times <= 180))
true_flux = np.outer(burner, [300, 40, -150])
logged = {"water": 15 + 3 * np.sin(times / 40)}
truth = tdv.TruthProblem(model, sensors, outputs=face)
states = truth.forward(
    {"h": TRUE_H, **logged}, true_flux, timeline=tdv.Timeline(times, substeps=16)
)
true_face = np.array([face.read(state)[0] for state in states])
readings = np.array([sensors.read(state) for state in states])
readings += NOISE * np.random.default_rng(1).normal(size=readings.shape)
readings[len(times) // 2 :, 1] = np.nan

# The evidence chooses h, the size of the flux, and how fast it changes.
timeline = tdv.Timeline(times, memory="evidence", substeps=8)
fit = rom.estimate(
    readings, lam="evidence", cost="evidence", noise=NOISE, fixed=logged, timeline=timeline
)
say(fit)
flux, band = fit.correction[:, 0], 1.96 * fit.posterior_std.correction[:, 0]
hot, hot_band = (
    fit.outputs["face temperature"],
    1.96 * fit.posterior_std.outputs["face temperature"],
)
say(f"\nHeat transfer: {fit.mu['h']:.0f} ± {fit.posterior_std.mu['h']:.0f} (truth {TRUE_H:.0f})")
say(f"Flux at the centre: rms error {np.std(flux - true_flux[:, 0]):.1f} kW/m², of up to 300")
say(
    f"Its 95% band covers the truth: {np.mean(abs(flux - true_flux[:, 0]) <= band):.0%} of the time"
)
say(f"The time step's error in it: at most {abs(fit.step_error.correction[:, 0]).max():.2g} kW/m²")

chosen = tdv.Timeline(times, memory=fit.memory, substeps=8)
exact = truth.solve(readings, mu=fit.mu, lam=fit.lam, noise=NOISE, timeline=chosen)
errors = truth.distance(fit, exact)
say("Distance from the finite-element series, at its largest:")
for name in ("correction", "state"):
    error, bound = getattr(errors, name).max(), getattr(fit.bounds, name).max()
    say(f"  {name}: error {error:.2e}, bound {bound:.2e}")

# The same, live. A filter knows no later rows, so it is less sure.
live = rom.filter(mu={"h": fit.mu["h"]}, lam=fit.lam, noise=NOISE, memory=fit.memory, substeps=8)
filtered = [
    live.update(time, row, {"water": now}).correction[0]
    for time, row, now in zip(times, readings, logged["water"], strict=True)
]

rom.write_vtu(options.output / "wall_flux.pvd", fit)
if is_root:
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 6.5), sharex=True, layout="constrained")
    top.plot(times, filtered, c="#009E73", lw=0.8, label="live, by the filter")
    bottom.plot(times, readings, c="0.6", lw=0.8, label=["thermocouples"] + [None] * 6)
    for axes, found, width, actual in (
        (top, flux, band, true_flux[:, 0]),
        (bottom, hot, hot_band, true_face),
    ):
        axes.fill_between(times, found - width, found + width, color="#0072B2", alpha=0.3, lw=0)
        axes.plot(times, found, c="#0072B2", label="estimate, with its 95% band")
        axes.plot(times, actual, "k--", lw=1, label="truth")
        axes.legend(loc="upper right")
    top.set(title="The centre of a wall's hot face", ylabel="heat flux (kW/m²)")
    bottom.set(xlabel="time (s)", ylabel="temperature (°C)", xlim=(0, times[-1]))
    figure.savefig(options.output / "wall_flux.png", dpi=110)
say(f"\nThe picture is {options.output / 'wall_flux.png'}")
