"""The figure of ``--plot``: the fit to one set of readings, or a time series of many."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill, shorten
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..core.arrays import Array
from ..core.files import atomic_write
from ..core.text import numbers
from ..online.solution import nodal_vectors
from .assimilation import Assimilation, Result
from .field_plot import draw_field
from .noise import checked
from .options import number_in
from .records import Keys, entry
from .result_text import remarks

_FORMATS = ("png", "pdf", "svg")
_MOST_POINTS = 4000
_MOST_PANELS = 12


@contextmanager
def plot_writer(path: Path, task: Assimilation) -> Iterator[Callable[[Result], None]]:
    """Collects results, and draws them at the end."""
    if (kind := path.suffix.lower()[1:]) not in _FORMATS:
        raise ValueError(f"--plot writes {', '.join(_FORMATS)}. End {path} in one of them.")
    series = _Series(task)
    yield series.add
    with rc_context({"text.parse_math": False}):  # a $ in a user's name is no formula
        figure = Figure(layout="constrained")
        if series.used == 1 and series.last:
            _draw_fit(figure, task, series.last)
        else:
            series.draw(figure)
        with atomic_write(path) as stream:
            figure.savefig(stream, format=kind, dpi=150)


class _Series:
    """The sought values of every set, or of evenly spaced sets if there are very many."""

    def __init__(self, task: Assimilation) -> None:
        panels: dict[Keys, str] = task.quantities
        if not 0 < sum(keys[0] == "correction" for keys in panels) <= _MOST_PANELS // 2:
            panels = {keys: name for keys, name in panels.items() if keys[0] != "correction"}
            panels[("norms", "correction")] = "correction norm"
        self._panels = dict(list(panels.items())[: _MOST_PANELS - 1])
        self._panels[("norms", "misfit")] = "misfit"
        self._has_noise, self._stride, self._count, self.used = task.has_noise, 1, 0, 0
        self._points: list[tuple[str, bool, Array]] = []
        self.last: Result | None = None

    def add(self, result: Result) -> None:
        record = result.record
        if result.solution:
            self.used, self.last = self.used + 1, result
        if self._count % self._stride == 0:
            values = [[entry(record, k), entry(record, ("std", *k))] for k in self._panels]
            is_flagged = bool(result.solution and any(remarks(record)))
            self._points.append((record["label"], is_flagged, np.array(values, dtype=float)))
            if len(self._points) > _MOST_POINTS:
                self._points, self._stride = self._points[::2], 2 * self._stride
        self._count += 1

    def draw(self, figure: Figure) -> None:
        labels, flags, tables = zip(*self._points, strict=True)
        flagged, values = np.array(flags), np.array(tables)
        figure.set_size_inches(9, 1.2 + 1.5 * len(self._panels))
        panels = figure.subplots(len(self._panels), sharex=True)
        x = self._abscissa(panels[-1], labels)
        for axes, name, (value, std) in zip(
            panels, self._panels.values(), values.transpose(1, 2, 0), strict=True
        ):
            axes.plot(x, value, ".-" if len(x) <= 200 else "-", linewidth=0.8)
            if np.isfinite(std).any():
                std = np.where(np.isfinite(std), std, np.nan)
                axes.fill_between(x, value - std, value + std, alpha=0.25, label="± noise std")
            if flagged.any():
                axes.plot(x[flagged], value[flagged], "x", color="C3", label="has a remark")
            axes.set_ylabel(name)
            axes.ticklabel_format(axis="y", useOffset=False)
        figure.align_ylabels()
        if (legend := panels[0].get_legend_handles_labels())[0]:
            figure.legend(*legend, loc="outside lower center", ncols=2, frameon=False)
        thinned = f", of which one in {self._stride} is shown" * (self._stride > 1)
        figure.suptitle(f"{self.used:,} sets of readings{thinned}")

    def _abscissa(self, axes: Any, labels: tuple[str, ...]) -> Array:
        """The labels if they are rising numbers; else the sets' places, with labels as ticks."""
        times = np.array([number_in(label) for label in labels], dtype=float)
        if np.isfinite(times).all() and (np.diff(times) > 0).all():
            axes.set_xlabel("time or label")
            return times

        def tick(x: float, _: object) -> str:
            index = round((x - 1) / self._stride)
            return labels[index][:24] if 0 <= index < len(labels) else ""

        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if any(labels):
            axes.xaxis.set_major_formatter(FuncFormatter(tick))
            axes.tick_params(axis="x", labelrotation=20)
        else:
            axes.set_xlabel("set")
        return np.arange(1, self._count + 1, self._stride, dtype=float)


def _draw_fit(figure: Figure, task: Assimilation, result: Result) -> None:
    assert result.solution and result.measured is not None
    rom, record, measured = task.rom, result.record, result.measured
    names, fitted = rom.sensors.names, np.array(record["readings"])
    states = rom.system.contents.states
    drawing = states.drawing if states else None
    figure.set_size_inches(12 if drawing else 7, 5)
    grid = figure.add_gridspec(2, 2 if drawing else 1, height_ratios=[2, 1])
    top = figure.add_subplot(grid[0, 0])
    below = figure.add_subplot(grid[1, 0], sharex=top)
    x, failed = np.arange(len(names)), np.isnan(measured)
    top.plot(x, measured, "o", color="black", fillstyle="none", label="measured")
    top.plot(x, fitted, ".", label="fitted")
    if failed.any():
        top.plot(x[failed], fitted[failed], "x", color="C3", label="failed sensor")
    top.set_ylabel("reading")
    top.tick_params(labelbottom=False)
    top.legend()
    std = None if task.noise is None else checked(task.noise, names)
    if std is not None and std.ndim == 2:
        std = std.diagonal() ** 0.5
    below.axhline(0, color="C0", linewidth=0.8)
    below.errorbar(x, measured - fitted, std, fmt="o", color="black", markersize=3, linewidth=0.8)
    below.set_ylabel("measured − fitted" + "\n± noise" * task.has_noise)
    step = -(-len(names) // 30)
    below.set_xticks(x[::step], [name[:20] for name in names[::step]], rotation=90)
    if drawing:
        state = drawing.at_points(nodal_vectors(rom.system, result.solution())["state"])
        draw_field(figure, grid[:, 1], drawing, state, rom.sensors)
    label = record["label"] and f"Set {record['label']}"
    settings = [label, numbers(record["mu"], 5), f"λ = {record['lam']:.3g}"]
    lines = [", ".join(filter(None, settings)), "; ".join(remarks(record))]
    width = int(10 * figure.get_figwidth())
    figure.suptitle("\n".join(fill(shorten(line, 2 * width), width) for line in lines if line))
