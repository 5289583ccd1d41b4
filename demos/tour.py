"""A tour on the thermal block: place sensors, reduce, solve with bounds, estimate parameters.

A square of three materials is held at zero on top and heated from below. The model assumes a
flux of 1, which is wrong, and two conductivities are unknown. A few noisy readings mend both.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, gather_triangles, is_root, say

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE, ThermalBlock, legendre, true_flux

options = arguments(__doc__)
NOISE, LAM = 0.01, 100.0  # λ weighs the readings against the model
block = ThermalBlock(16 if options.small else 64)  # its UFL forms are in examples/thermal_block.py

# 1. Offline, with no readings yet. With `pairs`, the sensors can also tell parameters apart.
library = block.library(25 if options.small else 97)
say(f"1. Choosing sensors from {len(library)} candidates, and building the reduced model")
start = time.perf_counter()
placement = tdv.Placement(library, beta=0.5, pairs=True, training=49 if options.small else None)
rom = tdv.reduce(block.model, placement, tol=1e-5, training=225 if options.small else None)
say(f"{rom}\nThat took {time.perf_counter() - start:.1f} s.")

# 2. Online, with no mesh. The full finite-element problem, the "truth", is only here as a check.
readings = np.random.default_rng(0).normal(rom.sensors.read(block.true_state()), NOISE)
solution = rom.solve(readings, mu=MU_TRUE, lam=LAM)
truth = tdv.TruthProblem(block.model, rom.sensors)
errors = truth.distance(rom.reconstruct(solution), truth.solve(readings, mu=MU_TRUE, lam=LAM))
say("\n2. The reduced solution beside the finite-element one, at known conductivities")
say(f"  {'':10}{'norm':>11}{'error':>11}{'bound':>11}{'paper bound':>13}")
parts = "correction", "state", "misfit", "adjoint"
for row in zip(parts, solution.norms, errors, solution.bounds, solution.paper_bounds, strict=True):
    say("  {:10}{:11.2e}{:11.2e}{:11.2e}{:13.2e}".format(*row))

# 3. Unknown parameters. Given the noise, the estimate comes with standard deviations, and λ is
# the variance that we expect of each coefficient of the correction.
fit = rom.reconstruct(rom.estimate(readings, lam=1.0, noise=NOISE))
say(f"\n3. The conductivities, estimated in {fit.evaluations} reduced solves")
for name, value in fit.mu.items():
    say(f"  {name} = {value:.3f} ± {fit.std.mu[name]:.3f} (true {MU_TRUE[name]})")

# 4. The Bayesian answer needs neither λ nor the noise.
say(f"\n4. {rom.posterior(readings)}")

field = gather_triangles(fit.state)
if is_root:
    figure, (state, flux, search) = plt.subplots(1, 3, figsize=(12.5, 3.8), layout="constrained")
    colours = state.tricontourf(*field, levels=14, cmap="inferno")
    figure.colorbar(colours, ax=state, label="temperature")
    walls = [0, 0.25, np.nan, 0.75, 1, np.nan, 0.25, 0.75, 0.75, 0.25, 0.25]
    state.plot(walls, [0.5] * 6 + [0.25, 0.25, 0.75, 0.75, 0.25], "w", lw=0.8)
    for label, height in (("$μ_1$", 0.5), ("$μ_2$", 0.87)):
        state.text(0.5, height, label, color="w", size=13, ha="center", va="center")
    state.plot(*rom.sensors.positions.T, "wo", mec="k", ms=7, clip_on=False)
    state.set(title=f"Estimated state, {len(readings)} placed sensors", xlabel="$x$", ylabel="$y$")

    x = np.linspace(0, 1, 101)
    flux.plot(x, true_flux(x), "k--", label="truth")
    flux.plot(x, 1 + fit.correction @ legendre(x), "#0072B2", lw=2.5, label="corrected")
    flux.plot(x, np.ones_like(x), "#D55E00", ls=":", lw=2.5, label="model")
    flux.set(title="Heat flux into the bottom edge", xlabel="$x$", ylabel="flux", xlim=(0, 1))
    flux.legend(loc="lower left", bbox_to_anchor=(0, 0.08), frameon=False)

    # Reduced solves are cheap enough to map the misfit over all parameters.
    axis = np.geomspace(0.1, 10, 21 if options.small else 61)
    grid = [{"mu1": mu1, "mu2": mu2} for mu2 in axis for mu1 in axis]
    misfits = [rom.solve(readings, mu=mu, lam=fit.lam, noise=NOISE).norms.misfit for mu in grid]
    levels = np.array([1, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300])
    shades = plt.cm.Blues_r(np.linspace(0, 0.95, len(levels)))
    misfits = np.reshape(misfits, (len(axis), -1))
    colours = search.contourf(axis, axis, misfits, levels, colors=shades, extend="max")
    figure.colorbar(colours, ax=search, ticks=levels, label="misfit (standard deviations)")
    search.plot(*MU_TRUE.values(), "o", c="w", mec="k", ms=12, label="truth")
    search.plot(*fit.mu.values(), "X", c="#E69F00", mec="k", ms=9, label="estimate")
    search.set(title="Conductivities", xlabel="$μ_1$", ylabel="$μ_2$", xscale="log", yscale="log")
    search.legend(loc="upper left")
    figure.get_layout_engine().set(wspace=0.04)
    figure.savefig(options.output / "tour.png", dpi=110)
say(f"\nThe picture is {options.output / 'tour.png'}")
