"""The figure of ``--plot``: the fit to one set of readings, or a time series of many."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill, shorten

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.arrays import Array
from ..core.files import atomic_write
from ..core.text import numbers
from ..online.solution import nodal_vectors
from ..tables.reader import TableReader
from .assimilation import Assimilation, Result, Writer
from .field_plot import draw_field
from .noise_options import checked
from .result_text import remarks, with_unit
from .series_plot import Series, keep_in_scale

_MOST_TICKS = 30
_MOST_BARS = 300  # beyond that, sensors are small dots without error bars
_COLOURED = (0.1, 99.9)  # the percentiles of an image that its colours span, for wild pixels
_LETTERS_PER_INCH = 10


@contextmanager
def plot_writer(path: Path, task: Assimilation, table: TableReader) -> Iterator[Writer]:
    """Collects results, and draws them at the end."""
    series = Series(task, table)
    yield series.add
    with rc_context({"text.parse_math": False}):  # a $ in a user's name is no formula
        figure = Figure(layout="constrained")
        if series.used == 1 and series.last and not task.in_time:
            _draw_fit(figure, task, series.last)
        else:
            series.draw(figure)
        with atomic_write(path) as stream:
            figure.savefig(stream, format=path.suffix.lower()[1:], dpi=150)


def _draw_fit(figure: Figure, task: Assimilation, result: Result) -> None:
    assert result.solution and result.measured is not None
    rom, record = task.rom, result.record
    states, is_image = rom.system.contents.states, len(rom.sensors.shape) == 2
    drawing = states.drawing if states else None
    figure.set_size_inches(12 if drawing else 7, 5)
    grid = figure.add_gridspec(2, 2 if drawing else 1, height_ratios=[1 if is_image else 2, 1])
    top = figure.add_subplot(grid[0, 0])
    below = figure.add_subplot(grid[1, 0], sharex=top)
    draw = _draw_images if is_image else _draw_readings
    draw(top, below, task, result.measured, np.array(record["readings"]))
    if drawing:
        state = drawing.at_points(nodal_vectors(rom.system, result.solution())["state"])
        draw_field(figure, grid[:, 1], drawing, state, rom.sensors)
    label = record["label"] and f"Set {record['label']}"
    settings = [label, numbers(record["mu"], 5), f"λ = {record['lam']:.3g}"]
    lines = [", ".join(filter(None, settings)), "; ".join(remarks(record))]
    width = int(_LETTERS_PER_INCH * figure.get_figwidth())
    figure.suptitle("\n".join(fill(shorten(line, 2 * width), width) for line in lines if line))


def _draw_readings(
    top: Axes, below: Axes, task: Assimilation, measured: Array, fitted: Array
) -> None:
    sensors = task.rom.sensors
    x, failed = np.arange(len(sensors), dtype=float), np.isnan(measured)
    is_few = len(sensors) <= _MOST_BARS
    dots = {} if is_few else {"markersize": 1, "rasterized": True}
    top.plot(x, measured, "o", color="black", fillstyle="none", label="measured", **dots)
    top.plot(x, fitted, ".", label="fitted", **dots)
    if failed.any():
        top.plot(x[failed], fitted[failed], "x", color="C3", label="failed sensor", **dots)
    keep_in_scale(top, x, measured, fitted)
    top.set_ylabel(with_unit("reading", sensors))
    top.tick_params(labelbottom=False)
    top.legend(loc="best" if is_few else "upper right")
    std = checked(task.noise, sensors.names) if task.noise is not None and is_few else None
    if std is not None and std.ndim == 2:
        std = std.diagonal() ** 0.5
    below.axhline(0, color="C0", linewidth=0.8)
    style = {"markersize": 3, "linewidth": 0.8} | dots
    below.errorbar(x, measured - fitted, std, fmt="o", color="black", **style)
    title = with_unit("measured − fitted", sensors)
    below.set_ylabel(title if std is None else f"{title}\n± noise")
    step = -(-len(sensors) // _MOST_TICKS)
    below.set_xticks(x[::step], [name[:20] for name in sensors.names[::step]], rotation=90)


def _draw_images(
    top: Axes, below: Axes, task: Assimilation, measured: Array, fitted: Array
) -> None:
    sensors = task.rom.sensors
    largest = np.nanpercentile(abs(measured - fitted), _COLOURED[1])
    # As the field beside it, the image has y upwards.
    is_upwards = sensors.positions[-1, -1] > sensors.positions[0, -1]
    for axes, values, title, colours, limits in (
        (top, measured, "measured", "viridis", np.nanpercentile(measured, _COLOURED)),
        (below, measured - fitted, "measured − fitted", "RdBu_r", (-largest, largest)),
    ):
        image = axes.imshow(values.reshape(sensors.shape), cmap=colours, clim=limits)
        axes.yaxis.set_inverted(not is_upwards)
        axes.figure.colorbar(image, ax=axes, label=with_unit(title, sensors))
        axes.set_ylabel("row")
    below.set_xlabel("column")
