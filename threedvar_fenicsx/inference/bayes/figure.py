"""The picture of a posterior: its marginals and pairs, and its fit to the readings."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ...core.arrays import Array
from ...core.files import FilePath, atomic_write
from .findings import Findings

_BLUE, _RED = "#0072B2", "#D55E00"
_BINS = 30
_SHOWN = 0.2, 99.8  # the percentiles between which samples are drawn, so that tails squeeze nothing
_PANEL, _HEIGHTS, _FIT_WIDTH = 1.35, (6.0, 16.0), 5.5  # inches
_MOST_BARS = 300  # beyond that, readings are small dots
_MOST_TICKS = 20
_MOST_LABELS = 5  # of sensors that stand out


def picture(
    found: Findings, samples: Mapping[str, Array], logs: Collection[str], path: FilePath | None
) -> Figure:
    """Saved to ``path``, or without one left to pyplot. ``logs`` may get a logarithmic axis."""
    side = float(np.clip(_PANEL * len(samples), *_HEIGHTS))
    size = side * bool(samples) + _FIT_WIDTH, side
    with rc_context({"text.parse_math": False, "font.size": 9}):  # a $ in a name is no formula
        if path is None:
            from matplotlib import pyplot  # looks for a display, which a file does not need

            figure = pyplot.figure(figsize=size, layout="constrained")
        else:
            figure = Figure(size, layout="constrained")
        if samples:
            left, right = figure.subfigures(1, 2, width_ratios=[side, _FIT_WIDTH])
            _draw_pairs(left, samples, logs)
        else:
            right = figure
        _draw_fit(right, found)
        if path is not None:
            with atomic_write(path) as stream:
                figure.savefig(stream, format=Path(path).suffix.lower()[1:] or "png", dpi=110)
    return figure


def _draw_pairs(figure: SubFigure, samples: Mapping[str, Array], logs: Collection[str]) -> None:
    """Histograms with their 95% intervals on the diagonal, and the samples of each pair below."""
    grid = figure.subplots(len(samples), len(samples), squeeze=False)
    is_log = {name: name in logs and bool(x.max() > 10 * x.min()) for name, x in samples.items()}
    columns = {name: np.log10(x) if is_log[name] else x for name, x in samples.items()}
    for row, (name, y) in enumerate(columns.items()):
        for column, (other, x) in enumerate(columns.items()):
            axes = grid[row, column]
            if column > row:
                axes.remove()
                continue
            if column == row:
                axes.hist(x, _BINS, range=_limits(x), color=_BLUE)
                axes.axvspan(*np.quantile(x, [0.025, 0.975]), color=_BLUE, alpha=0.15, lw=0)
                axes.set_yticks([])
            else:
                axes.plot(x, y, ".", color=_BLUE, alpha=0.25, markersize=3, mew=0, rasterized=True)
                axes.set_ylim(_limits(y))
                _mark(axes.yaxis, name if column == 0 else None, is_log[name])
            axes.set_xlim(_limits(x))
            _mark(axes.xaxis, other if row == len(columns) - 1 else None, is_log[other])
            axes.tick_params(axis="x", labelrotation=45)
    figure.align_labels()


def _limits(values: Array) -> tuple[float, float]:
    low, high = np.percentile(values, _SHOWN)
    return (low, high) if low < high else (low - (abs(low) or 1), high + (abs(high) or 1))


def _mark(axis: Axis, label: str | None, is_log: bool) -> None:
    """A few ticks, which only the outer panels label."""
    axis.set_major_locator(MaxNLocator(3, integer=is_log))
    if label is None:
        axis.set_major_formatter("")
        return
    axis.set_label_text(label)
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{10**x:.2g}" if is_log else f"{x:.8g}"))


def _draw_fit(figure: Figure | SubFigure, found: Findings) -> None:
    """A record is laid out sensor by sensor, each with its readings in order of time."""
    fit, checked, sensors = found.marginals("readings"), found.leave_one_out, found.sensors
    measured, mean, std, scores = (
        np.ravel(table, "F") for table in (found.readings, fit.mean, fit.std, checked.scores)
    )
    rows = len(measured) // len(sensors)
    x, failed = np.arange(len(measured)) / rows, np.isnan(measured)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    is_few = len(x) <= _MOST_BARS
    dots = {"color": "black", "markersize": 3 if is_few else 0.7, "rasterized": not is_few}
    width = min(120 / len(x), 8) + 0.5
    band = {"color": _BLUE, "lw": width, "rasterized": not is_few}
    top.vlines(x, mean - 2 * std, mean + 2 * std, alpha=0.4, label="± 2 std of the fit", **band)
    top.plot(x, measured, "o", label="measured", **dots)
    top.plot(x, mean, "_", label="fitted", **dots | {"color": _BLUE, "markersize": 2 * width})
    if failed.any() and is_few:
        top.plot(x[failed], mean[failed], "x", color=_RED, label="failed")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    middle.vlines(x, -2 * std, 2 * std, alpha=0.4, **band)
    middle.plot(x, measured - mean, "o", **dots)
    bottom.axhspan(-2, 2, color="0.9")
    bottom.plot(x, scores, "o", **dots)
    _name_outliers(bottom, found, scores.reshape(len(sensors), rows))
    unit = f" ({sensors.unit})" if sensors.unit else ""
    top.set_ylabel(f"reading{unit}")
    middle.set_ylabel(f"measured − fitted{unit}")
    bottom.set_ylabel("left out: error in std")
    step = -(-len(sensors) // _MOST_TICKS)
    names = [name[:20] for name in sensors.names[::step]]
    bottom.set_xticks(np.arange(len(sensors))[::step], names, rotation=90)


def _name_outliers(axes: Axes, found: Findings, scores: Array) -> None:
    for name in found.leave_one_out.outliers[:_MOST_LABELS]:
        own = scores[sensor := found.sensors.names.index(name)]
        worst = np.nanargmax(np.abs(own))
        place = sensor + worst / len(own), own[worst]
        axes.plot(*place, "o", color=_RED)
        axes.annotate(name, place, (6, 0), textcoords="offset points", color=_RED, va="center")
