"""Recompute the figures and tables of the paper's section 6, as PNG and CSV files.

The paper is Nicole Aretz-Nellesen, Martin A. Grepl and Karen Veroy, "3D-VAR for Parametrized
Partial Differential Equations: A Certified Reduced Basis Approach". docs/paper.md compares the
results with it. Without --output, the files go to the folder paper inside results.
"""

import csv
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for common.py

import plots
import published
import studies
from common import arguments, is_root, say
from distances import best_fit_errors

options = arguments(__doc__, "results/paper")
start = time.perf_counter()


def save(name: str, rows: list[dict], **drawings) -> None:
    """Write a table, and the figures that are drawn from it."""
    if not is_root:
        return
    with (options.output / f"{name}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    for figure_name, draw in drawings.items():
        draw(rows).savefig(options.output / f"{figure_name}.png")
    files = [f"{name}.csv", *(f"{figure_name}.png" for figure_name in drawings)]
    say(f"[{time.perf_counter() - start:4.0f} s] {', '.join(files)}")


say(f"Writing to {options.output}. First the offline phase:")
experiment = studies.Experiment(studies.SMALL if options.small else studies.Size())
rom = experiment.rom
say(rom)

save("sensors", studies.placement(experiment), sensors=plots.sensors, beta=plots.beta)
coercivity = studies.coercivity(experiment)
save("coercivity", coercivity, coercivity=plots.coercivity)
save("errors", studies.errors_and_bounds(experiment), errors=plots.errors)
save("fluxes", studies.noisy_fluxes(experiment), fluxes=plots.fluxes)

table_1, table_2a = studies.estimates(experiment)
save("table_1", published.beside(table_1, published.TABLE_1, published.TABLE_1_COLUMNS))
save("table_2a", published.beside(table_2a, published.TABLE_2A, published.TABLE_2A_COLUMNS))
table_2b = studies.scatter(experiment)
save("table_2b", published.beside(table_2b, published.TABLE_2B, published.TABLE_2B_COLUMNS))

best_flux, best_state = best_fit_errors(experiment.block)
too_few = sum(beta <= studies.TARGET_BETA for beta in rom.placement.history)
ours = {
    "unknowns": experiment.block.V.dofmap.index_map.size_global,
    "best_fit_flux": best_flux,
    "best_fit_state": best_state,
    "sensors_for_single_parameters": too_few + 1,
    "sensors_for_pairs": len(rom.sensors),
    "dim_U_R": rom.correction_size,
    "dim_Y_R": rom.size,
    "alpha_A0_over_bound": coercivity[-1]["alpha_A0"] / coercivity[-1]["bound"],
    "offline_seconds": experiment.offline_seconds,
    **studies.solve_times(experiment),
}
summary = [{"quantity": key, "ours": ours[key], "paper": published.SCALARS[key]} for key in ours]
save("summary", summary)
say(f"\n{'':30}{'ours':>12}{'paper':>12}")
for row in summary:
    say("{quantity:30}{ours:12.5g}{paper:12.5g}".format(**row))
