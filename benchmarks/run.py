"""Measure every speed target beside its baseline, with one BLAS thread per rank.

Prints Markdown tables, and writes them and a plot to the output folder. Keep the machine idle.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
CLEAN_ENVIRONMENT = dict(os.environ)  # before MPI adds its own variables

import cameras  # noqa: E402
import command_line  # noqa: E402
import many_terms  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import offline  # noqa: E402
import online  # noqa: E402
from measure import Row, duration, faster, section, table_head, table_row, timed, within  # noqa: E402
from with_pymor import Competitor  # noqa: E402

import threedvar_fenicsx as tdv  # noqa: E402


def large(case, cells, *more, ranks=1):
    script = Path(__file__).with_name("large.py")
    command = ["mpirun", "-n", str(ranks), sys.executable, script, case, str(cells), *more]
    run = subprocess.run(command, env=CLEAN_ENVIRONMENT, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def chain(cells, ranks=1):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        return large("chain", cells, path, ranks=ranks) | {"rom": tdv.load(path)}


def thermal_block(groups):
    block = offline.ThermalBlock()
    seconds, rom = timed(lambda: offline.whole_phase(block))
    competitor, readings = Competitor(block.model), rom.sensors.read(block.true_state())
    if "online" in groups:
        yield section("Online")
        yield from online.single_solves(rom, readings, competitor)
        yield from online.sweep(rom, readings)
        yield from online.batch(rom, readings)
        yield from online.estimate(rom, readings)
        yield from command_line.long_log(CLEAN_ENVIRONMENT)
    if "pymor" in groups:
        yield section("Offline, against pyMOR")
        yield from offline.against_pymor(competitor, seconds)


def truth_scaling(dim, small_cells, large_cells):
    small, alone = large(f"truth{dim}", small_cells), large(f"truth{dim}", large_cells)
    pair, work = large(f"truth{dim}", large_cells, ranks=2), f"Truth, {dim}D, 1e6 unknowns"
    yield within(f"{work}, GAMG", alone["solve"], "at 1e5", small["solve"], 20)
    iterations = max(alone["iterations"], pair["iterations"])
    yield Row("The same: iterations", str(iterations), "", iterations, at_most=45)
    yield Row("The same: memory", f"{alone['memory']:.2f} GB", "", alone["memory"], at_most=4)
    yield faster("The same on 2 ranks", pair["solve"], "on 1", alone["solve"], 1.3)


def offline_scaling(base, tenfold):
    yield within(
        "Offline phase at 10× the unknowns", tenfold["offline"], "at 1×", base["offline"], 15
    )
    # A finer mesh resolves the sensors better and so takes a larger N, as the next table shows.
    coarse, fine = online.bounded_solves([base["rom"], offline.on_another_mesh(base["rom"], 204)])
    yield within("Solve with bounds there, same N and sensors", fine, "at 1×", coarse, 1.25)


def pay_off(chains, folder):
    """The table and the plot of the speed-up against our own fastest truth solve."""
    columns = [
        "Unknowns",
        "Ranks",
        "Sensors",
        "N",
        "Offline",
        "Memory",
        "Truth",
        "Reduced",
        "Speed-up",
        "Break-even",
    ]
    yield section("When reduction pays", table_head(columns))
    times = online.bounded_solves([run["rom"] for run in chains])
    for run, reduced in zip(chains, times, strict=True):
        truth, rom, run["online"] = run["truth"], run["rom"], reduced
        cells = [f"{run['unknowns']:,}", run["ranks"], len(rom.sensors), rom.size]
        cells += [duration(run["offline"])]
        cells += [f"{run['memory']:.1f} GB", duration(truth), duration(reduced)]
        cells += [f"{truth / reduced:,.0f}", f"{run['offline'] / (truth - reduced):,.0f} solves"]
        yield table_row(cells)

    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    labels = {
        "offline": "offline phase",
        "truth": "fastest truth solve",
        "online": "reduced solve with bounds",
    }
    for (key, label), marker in zip(labels.items(), "s^o", strict=True):
        axes.loglog(
            *zip(*[(run["unknowns"], run[key]) for run in chains], strict=True),
            marker=marker,
            label=label,
        )
    for run in chains:
        place = run["unknowns"], (run["truth"] * run["online"]) ** 0.5
        axes.vlines(place[0], run["online"], run["truth"], color="0.6", linestyle=":", zorder=0)
        label = f"{run['truth'] / run['online']:,.0f}×"
        axes.text(*place, label, ha="center", va="center", backgroundcolor="white")
    axes.margins(x=0.08)
    axes.set(xlabel="finite-element unknowns", ylabel="seconds")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    figure.savefig(folder / "speedup.png", dpi=110)


def report(groups, folder):
    if {"online", "pymor"} & groups:
        yield from thermal_block(groups)
    if "cameras" in groups:
        yield section("Cameras")
        yield from cameras.rows()
    if "terms" in groups:
        yield section("Many terms")
        yield from many_terms.rows()
    if "truth" in groups:
        yield section("The truth")
        yield from truth_scaling(2, 316, 1000)
        yield from truth_scaling(3, 45, 99)
    if "scaling" in groups:
        yield section("Finer meshes")
        chains = [chain(cells) for cells in (64, 204)]
        yield from offline_scaling(*chains)
        if "million" in groups:
            chains += [chain(316), chain(1000, ranks=2)]
            peak = chains[-1]["memory"]
            yield Row("Offline phase at 1e6 unknowns: memory", f"{peak:.2f} GB", "", peak, 7)
        yield from pay_off(chains, folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["online", "cameras", "terms", "scaling"]
    long = ["pymor", "truth", "million"]
    parser.add_argument("--only", nargs="+", choices=default + long, help="just these groups")
    parser.add_argument("--large", action="store_true", help=f"add {', '.join(long)}")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    groups = set(arguments.only or default) | set(long if arguments.large else [])
    if "million" in groups:
        groups.add("scaling")
    arguments.output.mkdir(parents=True, exist_ok=True)
    rows = []
    with (arguments.output / "tables.md").open("w", encoding="utf-8") as tables:
        for line in report(groups, arguments.output):
            for stream in (sys.stdout, tables):
                print(line, file=stream, flush=True)
            if isinstance(line, Row):
                rows.append(line)
    missed = [row for row in rows if not row.is_met]
    print(f"\n{len(rows) - len(missed)} of {len(rows)} rows are within their limits.")
    for row in missed:
        print(f"Above its limit of {row.at_most:.3g}: {row}")


if __name__ == "__main__":
    main()
