"""A picture of many sets of readings: what was sought, against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..core.arrays import Array, Mask
from ..tables.reader import TableReader
from .assimilation import Assimilation, Result
from .options import number_in
from .records import Keys, entry
from .result_text import remarks, with_unit

_MOST_POINTS = 4000  # more than a figure has pixels across
_MOST_PANELS = 12
_MOST_SENSORS = 10  # whose readings a time series shows, each in its own colour
_MOST_DOTS = 200  # beyond that they merge into the line
_GAP = 5  # a step of so many usual ones breaks the line
_WILD = 5  # a value that lies so many times the others' range from them is left off the scale
_WILD_SHARE, _MOST_WILD = 0.1, 20  # of the values at either end; more are an event, to be shown
_LEAST_FOR_WILD = 5  # values, among which one can be told from the rest


def keep_in_scale(axes: Axes, x: Array, values: Array, also: Array | None = None) -> None:
    """Scale to all but a few wild values, and mark those at the edge. ``also`` must fit too."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) < _LEAST_FOR_WILD:
        return
    ends = int(np.clip(_WILD_SHARE * len(ordered), 1, _MOST_WILD))
    low, high = ordered[ends], ordered[-1 - ends]
    reach = _WILD * (high - low)
    above, below = values > high + reach, values < low - reach
    if not reach or not (above | below).any():
        return
    tame = ~(above | below)
    shown = np.append(values[tame], [] if also is None else also[..., tame])
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = 0.1 * (high - low)
    axes.set_ylim(low - margin, high + margin)
    for wild, edge, marker in ((above, high + margin, "^"), (below, low - margin, "v")):
        if wild.any():
            edges = np.full(wild.sum(), edge)
            axes.plot(x[wild], edges, marker, color="C1", clip_on=False, label="off the scale")


class Series:
    """The sought values of every set, or of evenly spaced sets if there are very many."""

    def __init__(self, task: Assimilation, table: TableReader) -> None:
        panels: dict[Keys, str] = dict(task.quantities)
        if task.in_time:  # its parameters are the same at all times
            panels = {keys: name for keys, name in panels.items() if keys[0] != "mu"}
        if not 0 < sum(keys[0] == "correction" for keys in panels) <= _MOST_PANELS // 2:
            panels = {keys: name for keys, name in panels.items() if keys[0] != "correction"}
            panels[("norms", "correction")] = "correction norm"
        self._panels = dict(list(panels.items())[: _MOST_PANELS - 1])
        self._panels[("norms", "misfit")] = "misfit"
        self._table, self._stride, self._count, self.used = table, 1, 0, 0
        self._points: list[tuple[str, str, bool, Array, Array]] = []
        self._spread = "posterior_std" if task.in_time else "std"
        self._sensors, self._shown = task.rom.sensors, _MOST_SENSORS if task.in_time else 0
        self.last: Result | None = None

    def add(self, result: Result) -> None:
        record = result.record
        if result.is_used:
            self.used, self.last = self.used + 1, result
        if self._count % self._stride == 0:
            values = [[entry(record, k), entry(record, (self._spread, *k))] for k in self._panels]
            is_flagged = bool(result.solution and any(remarks(record)))
            readings = np.full((2, min(self._shown, len(self._sensors))), np.nan)
            if result.measured is not None:
                readings[:] = result.measured[: self._shown], record["readings"][: self._shown]
            table = np.array(values, dtype=float)
            self._points.append((record["label"], result.stamp, is_flagged, table, readings))
            if len(self._points) > _MOST_POINTS:
                self._points, self._stride = self._points[::2], 2 * self._stride
        self._count += 1

    def draw(self, figure: Figure) -> None:
        labels, stamps, flags, tables, readings = zip(*self._points, strict=True)
        count = len(self._panels) + bool(self._shown)
        figure.set_size_inches(9, 1.2 + 1.5 * count)
        panels = figure.subplots(count, sharex=True)
        x = self._times(panels[-1], stamps)
        x = self._places(panels[-1], labels) if x is None else x
        steps = np.diff(x)
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
        gaps = np.flatnonzero(steps > _GAP * usual) + 1
        x, flagged = np.insert(x, gaps, np.nan), np.insert(np.array(flags), gaps, False)
        values = np.insert(np.array(tables), gaps, np.nan, axis=0)
        band = "± noise std" if self._spread == "std" else "± posterior std"
        if self._shown:
            self._draw_readings(panels[0], x, np.insert(np.array(readings), gaps, np.nan, axis=0))
        for axes, name, (value, std) in zip(
            panels[bool(self._shown) :],
            self._panels.values(),
            values.transpose(1, 2, 0),
            strict=True,
        ):
            _draw_panel(axes, x, value, np.where(np.isfinite(std), std, np.nan), flagged, band)
            axes.set_ylabel(name)
        figure.align_ylabels()
        legend = {
            label: handle
            for axes in panels
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if legend:
            figure.legend(
                legend.values(), legend, loc="outside lower center", ncols=6, frameon=False
            )
        thinned = f", of which one in {self._stride} is shown" if self._stride > 1 else ""
        figure.suptitle(f"{self.used:,} sets of readings{thinned}")

    def _draw_readings(self, axes: Axes, x: Array, readings: Array) -> None:
        """Dots for what was measured, and lines for the fit."""
        for index, (measured, fitted) in enumerate(readings.T):
            axes.plot(x, measured, ".", color=f"C{index}", markersize=2)
            axes.plot(x, fitted, color=f"C{index}", linewidth=0.8, label=self._sensors.names[index])
        keep_in_scale(axes, np.repeat(x, readings[0].size), readings.ravel())
        axes.set_ylabel(with_unit("readings", self._sensors))

    def _times(self, axes: Axes, stamps: tuple[str, ...]) -> Array | None:
        """The real times, if they can be read and run forwards. A bad row has none."""
        try:
            clock = self._table.clock()
            clock.look_ahead(stamps)
            times = np.array(
                [clock.read(stamp, 0, may_repeat=True) if stamp else np.nan for stamp in stamps]
            )
        except ValueError:
            return None
        if not (known := np.isfinite(times)).any():
            return None
        if (dates := clock.dates(times[known])) is None:
            axes.set_xlabel(self._table.time_heading or "time")
            return times
        locator = AutoDateLocator()
        formatter = ConciseDateFormatter(locator, show_offset=clock.has_dates)
        if not clock.has_dates:  # so midnight is not the first of January
            formatter.formats = formatter.zero_formats = ["%H:%M"] * 5 + ["%H:%M:%S"]
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
        times[known] = date2num(dates)
        return times

    def _places(self, axes: Axes, labels: tuple[str, ...]) -> Array:
        """The labels if they are rising numbers; else the sets' places, with labels as ticks."""
        numbers = np.array([number_in(label) for label in labels], dtype=float)
        if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all():
            axes.set_xlabel("label")
            return numbers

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


def _draw_panel(axes: Axes, x: Array, value: Array, std: Array, flagged: Mask, band: str) -> None:
    known = np.pad(np.isfinite(value), 1)
    is_alone = known[1:-1] & ~known[:-2] & ~known[2:]  # which no line would show
    dots = None if len(x) <= _MOST_DOTS else is_alone.tolist()
    axes.plot(x, value, ".-", linewidth=0.8, markevery=dots)
    if np.isfinite(std).any():
        axes.fill_between(x, value - std, value + std, alpha=0.25, label=band)
    if flagged.any():
        axes.plot(x[flagged], value[flagged], "x", color="C3", label="has a remark")
    axes.ticklabel_format(axis="y", useOffset=False)
    keep_in_scale(axes, x, value, np.array([value - std, value + std]))
