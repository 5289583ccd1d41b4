"""Smoothing a time series: against the truth at 1e5 unknowns, and against a shorter series.

As a script, it smooths 100,000 rows with a saved model, and prints its own peak memory.
"""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
from measure import Row, faster, per_call, within

import threedvar_fenicsx as tdv

STEP, NOISE, MU = 0.002, 0.01, {"h": 3.0, "c": 1.5}
#: The rows on which the default run times the truth. Later ones cost it more, not less.
FIRST_ROWS = 20


@cache
def plate():
    """A square, heated from below by an unknown flux and cooled on top: truth and reduced model."""
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    msh = mesh.create_unit_square(MPI.COMM_WORLD, 316, 316)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    h, c = tdv.Parameter(msh, "h", 1, 10, log=True), tdv.Parameter(msh, "c", 1, 2)
    is_top, is_bottom = (ufl.conditional(abs(x[1] - side) < 1e-9, 1, 0) for side in (1, 0))

    def below(u, w):
        return is_bottom * u * w * ufl.ds

    model = tdv.Model(
        mass=c * y * v * ufl.dx,
        a=ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx + h * is_top * y * v * ufl.ds,
        correction=tdv.Correction([1 + x[0]], b=below, product=below),
    )
    sensors = tdv.PointSensors(V, [[0.2, 0.1], [0.8, 0.1], [0.5, 0.5], [0.5, 0.9]])
    rom = tdv.reduce(model, sensors, 1e-4, timescales=(STEP, 2), adjoints=False)
    return tdv.TruthProblem(model, sensors, "elimination"), rom


def smoothing(rom, count):
    """Gives the call that smooths so many rows, with a flux that switches on and off."""
    times = STEP * np.arange(count)
    exact = rom.forward(MU, 1.0 * (times[:, None] % 0.4 < 0.2), timeline=tdv.Timeline(times))
    readings = np.random.default_rng(0).normal(exact, NOISE)
    options = {"mu": MU, "lam": 1, "noise": NOISE, "timeline": tdv.Timeline(times, memory=0.2)}
    return lambda problem: problem.solve(readings, **options)


def seconds(work, rounds=1):
    """The least processor time of some calls."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def memory(rom, environment, work, *attributes):
    with tempfile.TemporaryDirectory() as folder:
        rom.save(path := Path(folder, "model.npz"), fields=False)
        command = [sys.executable, __file__, path, *attributes]
        peak = float(subprocess.check_output(command, env=environment))
    return Row(work, f"{peak:.2f} GB", "", peak, at_most=2)


def rows(environment):
    truth, rom = plate()
    first, short, long = (smoothing(rom, count) for count in (FIRST_ROWS, 1000, 10_000))
    smoothing(rom, 2)(truth)  # the set-up is not timed
    reduced, exact = seconds(lambda: short(rom), 5), seconds(lambda: first(truth))
    work, name = "Smoothing 1,000 rows", f"the truth, from its first {FIRST_ROWS}"
    yield faster(work, reduced, name, exact * 1000 / FIRST_ROWS, 200)
    tenfold, ten_times = per_call([long, lambda rom: [short(rom) for _ in range(10)]], [rom], 3)
    yield within("10,000 rows", tenfold, "1,000", ten_times / 10, 12)
    with_bars = seconds(lambda: short(rom).posterior_std.correction, 3)
    yield within("1,000 with the correction's error bars", with_bars, "without", reduced, np.inf)
    with_bounds = seconds(lambda: short(rom).bounds, 3)
    yield within("1,000 with bounds", with_bounds, "without", reduced, np.inf)
    yield memory(rom, environment, "100,000 rows: peak memory of the process")


def long_rows(environment):
    truth, rom = plate()
    short = smoothing(rom, 1000)
    reduced, exact = seconds(lambda: short(rom), 5), seconds(lambda: short(truth))
    yield faster("Smoothing 1,000 rows", reduced, "the truth, on all of them", exact, 200)
    yield memory(rom, environment, "100,000 rows with error bars and bounds: peak memory", "all")


if __name__ == "__main__":
    model = tdv.load(sys.argv[1])
    solution = smoothing(model, 100_000)(model)
    if sys.argv[2:]:
        assert np.isfinite(solution.posterior_std.correction).all() and solution.certified
    # The peak that getrusage reports would include the parent's.
    status = Path("/proc/self/status").read_text()
    print(int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9)
