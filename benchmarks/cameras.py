"""The thermal block seen by a camera, against the same block with 15 sensors."""

import tracemalloc

import numpy as np
from measure import Row, per_call, timed, within
from online import LAM, bounded_solves

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE, ThermalBlock

CORRECTION = [0.5, -0.16, 0.0, 0.14]


def offline(block, rows, columns):
    """The sensors, and the reduced model for them."""
    axes = ((np.arange(count) + 0.5) / count for count in (columns, rows))
    pixels = np.stack(np.meshgrid(*axes), axis=-1)
    return tdv.reduce(block.model, tdv.PointSensors(block.V, pixels))


def frame(rom, rng):
    """An image with 1% noise that varies over the pixels, of which one in a hundred is dead."""
    exact = rom.forward(MU_TRUE, CORRECTION)
    noise = 0.01 * np.abs(exact).max() * rng.uniform(0.5, 1.5, len(exact))
    return np.where(rng.random(len(exact)) < 0.01, np.nan, rng.normal(exact, noise)), noise


def peak_megabytes(work):
    """Of the arrays that it makes."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def bound_against_spread(rom, rng, count=64):
    """The largest bound on the correction, over its posterior standard deviation, at 1% noise."""
    shares = []
    for mu in map(rom.parameters.named, rom.parameters.sobol(count, seed=7)):
        exact = rom.forward(mu, 0.1 * rng.normal(size=rom.correction_size))
        noise = 0.01 * np.abs(exact).max()
        solution = rom.solve(rng.normal(exact, noise), mu=mu, lam=LAM, noise=noise)
        shares.append(
            (solution.bounds.correction, np.linalg.norm(solution.posterior_std.correction))
        )
    bound, spread = max(shares, key=lambda pair: pair[0] / pair[1])
    work, baseline = (
        "The bound on u with Y_y alone, at worst",
        f"its posterior deviation: {spread:.2g}",
    )
    return Row(work, f"{bound:.2g}", baseline, bound / spread, at_most=0.01)


def rows():
    block, rng = ThermalBlock(), np.random.default_rng(0)
    offline(block, 1, 1)  # compiles, and factorises the inner product
    shapes = (3, 5), (100, 100), (250, 400)
    (few, many, most), roms = zip(
        *(timed(lambda s=s: offline(block, *s)) for s in shapes), strict=True
    )
    yield within("Offline, 10,000 sensors", many, "15 sensors", few, 2)
    yield within("Offline, 100,000", most, "10,000", many, 12)
    less, more = (peak_megabytes(lambda s=s: offline(block, *s)) for s in shapes[1:])
    yield Row("The same: memory", f"{more:.0f} MB", f"10,000: {less:.0f} MB", more / less, 12)

    few, many, most = bounded_solves(roms, noise=0.01)
    yield within("A solve with bounds at a new μ, 10,000", many, "15 sensors", few, 3)
    yield within("The same, 100,000", most, "10,000", many, 12)

    def with_flaws(rom):
        image, noise = frame(rom, rng)
        return lambda mu: rom.solve(image, mu=mu, lam=LAM, noise=noise).bounds

    box = roms[0].parameters
    few, many = per_call(
        [with_flaws(rom) for rom in roms[:2]], [box.named(mu) for mu in box.sobol(256)]
    )
    yield within("10,000, with dead pixels and a noise level each", many, "15 sensors", few, 3)
    yield bound_against_spread(roms[1], rng)
