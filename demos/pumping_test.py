"""Measured data: an aquifer's transmissivity and storativity, from a pumping test.

A well at Oude Korendijk pumped 788 m³ a day for 14 hours, and the drawdown was read 30 m and 90 m
away, at different times. The data are from Kruseman and de Ridder, "Analysis and Evaluation of
Pumping Test Data". The model is S ∂s/∂t = T Δs, which is Theis's, so his closed form checks it.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, is_root, say
from dolfinx import fem, mesh
from scipy import optimize, special

import threedvar_fenicsx as tdv

options = arguments(__doc__)
RATE, RADII, MINUTES = 788.0, np.array([30.0, 90.0]), 24 * 60  # m³/d; m; in a day
LAM = 1e-4  # the correction is an error in the rate, which is taken as known to 0.01 m³/d

# A row for each time at which either piezometer was read, after a first one for the pump's start.
table = Path(__file__).parent / "data" / "oude_korendijk.csv"
radii, minutes, drawdowns = np.loadtxt(table, delimiter=",", skiprows=1, unpack=True)
times, rows = np.unique(np.append(0, minutes / MINUTES), return_inverse=True)
readings = np.full((len(times), len(RADII)), np.nan)
readings[rows[1:], np.searchsorted(RADII, radii)] = drawdowns

# The coordinate is log r, from the well's wall to where the cone of depression never gets.
msh = mesh.create_interval(MPI.COMM_WORLD, 16 if options.small else 80, np.log([0.1, 3e4]))
V = fem.functionspace(msh, ("Lagrange", 2))
s, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.exp(ufl.SpatialCoordinate(msh)[0])
T = tdv.Parameter(msh, "T", 100, 2000, log=True)  # m²/d
S = tdv.Parameter(msh, "S", 2e-5, 2e-3, log=True)


def at_well(u, v):
    return ufl.conditional(r < 1, 1.0, 0.0) * u * v * ufl.ds


far = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.exp(x[0]), 3e4))
model = tdv.Model(
    mass=2 * np.pi * S * r**2 * s * v * ufl.dx,
    a=2 * np.pi * T * s.dx(0) * v.dx(0) * ufl.dx,
    f=at_well(RATE, v),
    bcs=[fem.dirichletbc(0.0, far, V)],
    correction=tdv.Correction([1.0], b=at_well, product=at_well),
)
sensors = tdv.PointSensors(V, np.log(RADII)[:, None], names=["30 m", "90 m"], unit="m")
timeline = tdv.Timeline(times, initial=0.0, substeps=20)
timescales = np.diff(times).min() / timeline.substeps, times[-1]
rom = tdv.reduce(model, sensors, tol=1e-3 if options.small else 1e-5, timescales=timescales)
say(rom)

# The evidence finds the noise too.
fit = rom.estimate(readings, lam=LAM, cost="evidence", timeline=timeline)
answer = rom.posterior(readings, lam=LAM, timeline=timeline, samples=50 if options.small else 1000)


def theis(places, transmissivity, storativity):
    radius, time = places
    argument = radius**2 * storativity / (4 * transmissivity * time)
    return RATE / (4 * np.pi * transmissivity) * special.exp1(argument)


closed, covariance = optimize.curve_fit(theis, (radii, minutes / MINUTES), drawdowns, (400, 2e-4))
say(f"\nThe noise is {100 * fit.estimated_noise:.1f} cm.")
for name, value, variance in zip("TS", closed, covariance.diagonal(), strict=True):
    say(f"{name} by estimate:  {fit.mu[name]:.4g} ± {fit.std.mu[name]:.3g}")
    say(f"{name} by posterior: {answer.mu[name]:.4g} ± {answer.std.mu[name]:.3g}")
    say(f"{name} by Theis:     {value:.4g} ± {variance**0.5:.3g}")
    say(f"{name}, error from the time step: {fit.step_error.mu[name]:.2g}")
# The real aquifer is not quite Theis's, and the posterior says so.
say(f"Neighbouring residuals correlate by {answer.residual_test.correlation:.2f}.")

truth = tdv.TruthProblem(model, sensors)
exact = truth.solve(readings, mu=fit.mu, lam=LAM, noise=fit.estimated_noise, timeline=timeline)
error, bound = truth.distance(fit, exact).state.max(), fit.bounds.state.max()
say("Distance from the finite-element series, at its largest:")
say(f"  state: error {error:.2e}, bound {bound:.2e}")

low, high = (quantile.readings for quantile in answer.quantile([0.025, 0.975]))
if is_root:
    figure, axes = plt.subplots(figsize=(7.5, 4.5), layout="constrained")
    shown = MINUTES * times[1:]
    for i, (name, colour) in enumerate(zip(sensors.names, ("#0072B2", "#D55E00"), strict=True)):
        axes.fill_between(shown, low[1:, i], high[1:, i], color=colour, alpha=0.25, lw=0)
        axes.plot(shown, fit.readings[1:, i], c=colour, label=f"{name}: fit, with its 95% band")
        axes.plot(shown, readings[1:, i], "o", c=colour, mec="k", ms=5, label=f"{name}: measured")
    axes.set(xscale="log", xlabel="time since the pump started (min)", ylabel="drawdown (m)")
    found = f"T = {fit.mu['T']:.0f} ± {fit.std.mu['T']:.0f} m²/d, S = {fit.mu['S']:.2e}"
    axes.set_title(f"The pumping test at Oude Korendijk: {found}")
    axes.legend()
    figure.savefig(options.output / "pumping_test.png", dpi=110)
say(f"\nThe picture is {options.output / 'pumping_test.png'}")
