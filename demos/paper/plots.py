"""The figures of section 6, each drawn from the rows of its table."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from studies import LAMS, PARTS, TARGET_BETA

BLUE, ORANGE, SKY = "#0072B2", "#D55E00", "#56B4E9"  # of Okabe and Ito's colour-blind-safe set


def columns(rows: list[dict], **wanted) -> dict[str, np.ndarray]:
    """The rows that have the wanted values, as an array per column."""
    rows = [row for row in rows if wanted.items() <= row.items()]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def sensors(rows: list[dict]) -> Figure:
    figure = new_figure(5.4, 5.6)
    axes, singles = figure.subplots(), sum(row["beta"] <= TARGET_BETA for row in rows) + 1
    materials = [
        ((0, 0), 1, 0.5, "1.0", "$Ω_0$: 1", 0.14),
        ((0, 0.5), 1, 0.5, "0.92", "$Ω_2$: $μ_2$", 0.87),
        ((0.25, 0.25), 0.5, 0.5, "0.8", "$Ω_1$: $μ_1$", 0.5),
    ]
    for corner, width, height, shade, label, label_height in materials:
        axes.add_patch(Rectangle(corner, width, height, facecolor=shade, edgecolor="0.4"))
        axes.text(0.5, label_height, label, ha="center", va="center", size=12)
    groups = [
        (rows[:singles], "o", BLUE, "for single parameters"),
        (rows[singles:], "s", ORANGE, "added for pairs"),
    ]
    for group, marker, colour, label in groups:
        x, y = ([row[name] for row in group] for name in "xy")
        axes.plot(x, y, marker, c=colour, ms=13, label=label, clip_on=False, zorder=3)
    for row in rows:
        axes.text(row["x"], row["y"], row["sensors"], c="w", ha="center", va="center_baseline")
    axes.set(xlabel="$x$", ylabel="$y$", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes.set_title("Sensors, in the order of their choice")
    figure.legend(loc="outside lower center", ncols=2, markerscale=0.7, frameon=False)
    return figure


def beta(rows: list[dict]) -> Figure:
    figure, table = new_figure(6, 4), columns(rows)
    axes, counts = figure.subplots(), table["sensors"]
    axes.plot(counts, table["beta"], "o-", c=BLUE, label="single parameters, $β_T(μ)$")
    axes.plot(counts, table["beta_pairs"], "s-", c=ORANGE, label="pairs, $β_T(μ, ν)$")
    axes.axhline(TARGET_BETA, c="k", ls=":", label="target")
    axes.set(xlabel="number of sensors", ylabel="least $β_T$ over the training set")
    axes.set(xticks=counts, ylim=(-0.03, 1))
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    return figure


def coercivity(rows: list[dict]) -> Figure:
    figure, table = new_figure(6, 5), columns(rows)
    values, ratio = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    values.loglog(table["lam"], table["alpha_A0"], "o-", c=BLUE, ms=4, label="$α_A^0$")
    values.loglog(table["lam"], table["bound"], "--", c=ORANGE, label="lower bound")
    values.set_ylabel("coercivity constant at $μ$ = (7, 0.3)")
    values.legend()
    ratio.plot(table["lam"], table["alpha_A0"] / table["bound"], "k.-")
    ratio.set(xlabel="$λ$", ylabel="$α_A^0$ ÷ bound")
    for axes in (values, ratio):
        axes.grid(alpha=0.3)
    return figure


def errors(rows: list[dict]) -> Figure:
    figure, sizes = new_figure(9, 7), [1, 2, 3, 4]
    curves = [
        ("error", "error", "k", "o", 6),
        ("bound", "our bound", BLUE, "s", 9),  # larger, since the two bounds often coincide
        ("paper_bound", "the paper's bound", ORANGE, "^", 6),
    ]
    for axes, part in zip(figure.subplots(2, 2).flat, PARTS, strict=True):
        tables = [columns(rows, part=part, dim_U_R=size) for size in sizes]
        for name, label, colour, marker, marker_size in curves:
            mean = [table[name].mean() for table in tables]
            worst = [table[name][table["error"].argmax()] for table in tables]
            style = {"c": colour, "marker": marker, "ms": marker_size}
            axes.semilogy(sizes, mean, label=f"{label}: mean", **style)
            axes.semilogy(sizes, worst, ls=":", mfc="none", label="at the largest error", **style)
        axes.set(title=part.capitalize(), xlabel="dim $U_R$", ylabel="relative error or bound")
        axes.set_xticks(sizes)
        axes.grid(alpha=0.3)
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=3, frameon=False)
    return figure


def fluxes(rows: list[dict]) -> Figure:
    figure = new_figure(8, 6)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, lam in zip(panels.flat, LAMS, strict=True):
        table = columns(rows, lam=lam)
        x, draws = table["x"], [table[name] for name in table if name.startswith("draw")]
        lines = axes.plot(x, np.transpose(draws), c=SKY, lw=0.5)
        lines[0].set_label(f"{len(draws)} draws of the noise")
        axes.plot(x, table["noise_free"], c=BLUE, lw=2, label="without noise")
        axes.plot(x, table["true"], "k--", label="true flux")
        axes.axhline(1, c=ORANGE, ls=":", lw=2, label="the model's flux")
        axes.set(title=f"$λ$ = {lam}", xlabel="$x$", ylabel="flux", xlim=(0, 1))
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
