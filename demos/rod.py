"""Measured data: the heat flux into an aluminium rod, and how well the air cools it.

The rod is 70 cm long and heated at one end, and 15 sensors read its steady temperature. The
readings and the published estimates are from R. C. Smith, "Uncertainty Quantification: Theory,
Implementation, and Applications" (2013). The model is in threedvar_fenicsx/examples/rod.py. It is
small already, so --small changes nothing.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, check_bounds, is_root, say

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.rod import READINGS, rod

options = arguments(__doc__)
PUBLISHED_FLUX, PUBLISHED_H = 18.41, 0.00191
NOISE = 0.2397  # °C: the scatter of the readings about the least-squares fit
LAM = 1e6  # the model has no flux of its own, so the readings alone must decide it

model, sensors = rod()
readings = np.loadtxt(READINGS, delimiter=",", skiprows=1, usecols=1)
rom = tdv.reduce(model, sensors, tol=1e-6)
say(rom)

# Given nothing but the readings. The flux is correction[0].
answer = rom.posterior(readings)
say(answer)
if is_root:
    answer.plot(options.output / "rod_posterior.png")

# The flux is the model's one correction. Without `noise`, the misfit is in the paper's norm.
known_h = rom.solve(readings, mu={"h": PUBLISHED_H}, lam=LAM)
say(f"\nWith h = {PUBLISHED_H} given:")
say(f"  flux = {known_h.correction[0]:.2f} W/cm² (published {PUBLISHED_FLUX})")

# With `noise` it is weighted least squares, as in the published estimate.
fit = rom.reconstruct(rom.estimate(readings, lam=LAM, noise=NOISE))
flux = f"{fit.correction[0]:.2f} ± {fit.std.correction[0]:.2f} W/cm²"
h = f"{fit.mu['h']:.6f} ± {fit.std.mu['h']:.6f} W/(cm² K)"
say(f"Flux and h together, for a noise of {NOISE} °C:")
say(f"  flux = {flux} (published {PUBLISHED_FLUX})\n  h = {h} (published {PUBLISHED_H})")
truth = tdv.TruthProblem(model, sensors)
check_bounds(truth, fit, truth.solve(readings, mu=fit.mu, lam=LAM, noise=NOISE))

x = np.linspace(0, 70, 141)
temperature = tdv.PointSensors(model.function_space, x[:, None]).read(fit.state)
if is_root:
    figure, (state, residuals) = plt.subplots(
        2, figsize=(7.5, 5.5), sharex=True, height_ratios=(5, 2), layout="constrained"
    )
    places = sensors.positions[:, 0]
    state.plot(x, temperature, "#0072B2", lw=2, label=f"estimated state\nflux = {flux}\nh = {h}")
    state.plot(places, readings, "o", c="#E69F00", mec="k", label="measured")
    state.set(title="An aluminium rod, heated at one end", ylabel="temperature (°C)")
    state.legend()
    residuals.axhspan(-2 * NOISE, 2 * NOISE, color="0.9", label="± 2σ of the noise")
    residuals.axhline(0, c="#0072B2")
    residuals.plot(places, readings - fit.readings, "o", c="#E69F00", mec="k")
    residuals.set(xlabel="distance from the heated end (cm)", xlim=(0, 70), ylim=(-0.9, 0.9))
    residuals.set_ylabel("measured −\nestimated (°C)")
    residuals.legend(loc="lower right", frameon=False, borderaxespad=0)
    figure.savefig(options.output / "rod.png", dpi=110)
say(f"\nThe picture is {options.output / 'rod.png'}")
