"""Measure every speed target beside its baseline, with one BLAS thread per rank.

Prints Markdown tables, and writes them and a plot to the output folder. Keep the machine idle.
With --update-manual, the tables that were measured replace those in docs/performance.md.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
CLEAN_ENVIRONMENT = dict(os.environ)  # before MPI adds its own variables

import cameras  # noqa: E402
import command_line  # noqa: E402
import many_terms  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import offline  # noqa: E402
import online  # noqa: E402
import sampling  # noqa: E402
import series  # noqa: E402
from measure import Row, Table, duration, faster, table_head, table_row, timed, within  # noqa: E402
from with_pymor import Competitor  # noqa: E402

import threedvar_fenicsx as tdv  # noqa: E402

MANUAL = Path(__file__).parents[1] / "docs" / "performance.md"
AFTER_THE_TABLES = "## What makes a model slow"
#: The groups that take five minutes or more each.
LONG = ["million", "pymor", "truth", "long-series"]
MESHES = [(64, 1), (204, 1), (316, 1), (1000, 2)]  # cells per side, and ranks
PAY_OFF = table_head(
    [
        "Unknowns",
        "Ranks",
        "L",
        "N",
        "Offline",
        "Memory",
        "Truth",
        "Reduced",
        "Speed-up",
        "Break-even",
    ]
)


def large(case, cells, *more, ranks=1):
    script = Path(__file__).with_name("large.py")
    command = ["mpirun", "-n", str(ranks), sys.executable, script, case, str(cells), *more]
    run = subprocess.run(command, env=CLEAN_ENVIRONMENT, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


@cache
def chain(cells, ranks):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        return large("chain", cells, path, ranks=ranks) | {"rom": tdv.load(path)}


@cache
def thermal_block():
    """The block, the seconds that its offline phase took, and the reduced model."""
    block = offline.ThermalBlock()
    return block, *timed(lambda: offline.whole_phase(block))


def online_rows():
    block, _, rom = thermal_block()
    readings = rom.sensors.read(block.true_state())
    yield from online.single_solves(rom, readings, Competitor(block.model))
    yield from online.sweep(rom, readings)
    yield from online.batch(rom, readings)
    yield from online.estimate(rom, readings)
    yield from sampling.rows(rom, readings)
    yield from command_line.long_log(CLEAN_ENVIRONMENT)


def pymor_rows():
    block, seconds, _ = thermal_block()
    yield from offline.against_pymor(Competitor(block.model), seconds)


def truth_scaling(dim, small_cells, large_cells):
    small, alone = large(f"truth{dim}", small_cells), large(f"truth{dim}", large_cells)
    pair, work = large(f"truth{dim}", large_cells, ranks=2), f"Truth, {dim}D, 1e6 unknowns"
    yield within(f"{work}, GAMG", alone["solve"], "at 1e5", small["solve"], 20)
    iterations = max(alone["iterations"], pair["iterations"])
    yield Row("The same: iterations", str(iterations), "", iterations, at_most=45)
    yield Row("The same: memory", f"{alone['memory']:.2f} GB", "", alone["memory"], at_most=4)
    yield faster("The same on 2 ranks", pair["solve"], "on 1", alone["solve"], 1.3)


def truth_rows():
    yield from truth_scaling(2, 316, 1000)
    yield from truth_scaling(3, 45, 99)


def finer_mesh_rows():
    base, tenfold = (chain(*mesh) for mesh in MESHES[:2])
    yield within(
        "Offline phase at 10× the unknowns", tenfold["offline"], "at 1×", base["offline"], 15
    )
    # A finer mesh resolves the sensors better and so takes a larger N, as the next table shows.
    coarse, fine = online.bounded_solves([base["rom"], offline.on_another_mesh(base["rom"], 204)])
    yield within("Solve with bounds there, same N and sensors", fine, "at 1×", coarse, 1.25)


def pay_off(*meshes):
    """The speed-up against our own fastest truth solve, for some (cells, ranks)."""
    chains = [chain(*mesh) for mesh in meshes]
    times = online.bounded_solves([run["rom"] for run in chains])
    for run, reduced in zip(chains, times, strict=True):
        truth, rom, run["online"] = run["truth"], run["rom"], reduced
        cells = [f"{run['unknowns']:,}", run["ranks"], len(rom.sensors), rom.size]
        cells += [duration(run["offline"])]
        cells += [f"{run['memory']:.1f} GB", duration(truth), duration(reduced)]
        cells += [f"{truth / reduced:,.0f}", f"{run['offline'] / (truth - reduced):,.0f} solves"]
        yield table_row(cells)


def million_rows(folder):
    yield from list(pay_off(*MESHES))[2:]
    plot_speed_up([chain(*mesh) for mesh in MESHES], folder)


def million_memory():
    """Its figure is in the table already, so this row is only held to its limit."""
    peak = chain(*MESHES[-1])["memory"]
    return Row("Offline phase at 1e6 unknowns: memory", f"{peak:.2f} GB", "", peak, at_most=7)


def plot_speed_up(chains, folder):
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


def tables(folder):
    """The tables of each group. Nothing is measured until their rows are read."""
    return {
        "online": [Table("Online", online_rows())],
        "cameras": [Table("Cameras", cameras.rows())],
        "terms": [Table("Many terms", many_terms.rows())],
        "series": [Table("Time series", series.rows(CLEAN_ENVIRONMENT))],
        "long-series": [Table("Long series", series.long_rows(CLEAN_ENVIRONMENT))],
        "scaling": [
            Table("Finer meshes", finer_mesh_rows()),
            Table("When reduction pays", pay_off(*MESHES[:2]), PAY_OFF),
        ],
        "million": [Table("A million unknowns", million_rows(folder), PAY_OFF)],
        "pymor": [Table("Against pyMOR's greedy", pymor_rows())],
        "truth": [Table("The truth", truth_rows())],
    }


def update_manual(table):
    """Replace the table under the heading of that title. What is missing is added."""
    page = MANUAL.read_text("utf-8")
    heading = rf"^#+ {re.escape(table.title)}\n"
    if not re.search(heading, page, re.MULTILINE):
        page = page.replace(AFTER_THE_TABLES, f"## {table.title}\n\n{AFTER_THE_TABLES}")
    text = "".join(f"{line}\n" for line in [table.head, *table.rows, ""])
    pattern = rf"({heading}(?:[^|#\n].*\n|\n)*)(?:\|.*\n)*\n?"
    page = re.sub(pattern, lambda found: found[1] + text, page, count=1, flags=re.MULTILINE)
    MANUAL.write_text(page, "utf-8")


def measured(table, streams):
    """The table with its rows, each of which is shown as soon as it is known."""

    def shown(line):
        for stream in streams:
            print(line, file=stream, flush=True)
        return line

    shown(f"\n## {table.title}\n\n{table.head}")
    return table._replace(rows=[shown(row) for row in table.rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(tables(None))
    parser.add_argument("--only", nargs="+", choices=names, help="just these groups")
    parser.add_argument("--large", action="store_true", help=f"add {', '.join(LONG)}")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--update-manual", action="store_true", help="write into the manual too")
    arguments = parser.parse_args()
    chosen = set(arguments.only or set(names) - set(LONG)) | set(LONG if arguments.large else [])
    (folder := arguments.output).mkdir(parents=True, exist_ok=True)
    rows = []
    with (folder / "tables.md").open("w", encoding="utf-8") as file:
        for name, group in tables(folder).items():
            for planned in group if name in chosen else []:
                table = measured(planned, [sys.stdout, file])
                rows += [row for row in table.rows if isinstance(row, Row)]
                if arguments.update_manual:
                    update_manual(table)
    if "million" in chosen:
        rows.append(million_memory())
        if arguments.update_manual:
            shutil.copy(folder / "speedup.png", MANUAL.parent / "figures")
    missed = [row for row in rows if not row.is_met]
    print(f"\n{len(rows) - len(missed)} of {len(rows)} rows are within their limits.")
    for row in missed:
        print(f"Above its limit of {row.at_most:.3g}: {row}")


if __name__ == "__main__":
    main()
