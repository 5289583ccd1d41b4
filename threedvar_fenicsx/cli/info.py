"""``threedvar info``: what a saved model holds."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np

from ..core.text import describe, numbers
from ..loading import load
from ..online.model import ReducedModel, ReducedStability
from . import console
from .records import coefficient_count
from .result_text import MOST_SENSORS, with_unit
from .strict_json import to_json

_FIRST_SENSORS = 10  # that are shown of many


def run(arguments: Namespace) -> int:
    rom = load(arguments.file)
    if arguments.json:
        print(to_json(_facts(rom), indent=2))
    else:
        fields = "saved" if rom.system.contents.states else "not saved, so there is no --vtu"
        print(overview(str(arguments.file), rom, fields), "", *_sensor_table(rom), sep="\n")
    return console.FINE


def overview(title: str, rom: ReducedModel, fields: str = "") -> str:
    """The model in a few lines."""
    centre, count = _centre(rom), coefficient_count(rom)
    caveat, transient, seen = _caveat(rom), rom.system.contents.transient, ""
    where = f" at the centre ({numbers(centre, 4)})" if centre else ""
    if stability := _stability(rom):
        seen = f"β_T = {stability.beta_T:.4g} (truth: ≥ {stability.beta_T_lb:.4g}){where}"
    lines = {
        "parameters": str(rom.parameters),
        "sensors": with_unit(" × ".join(map(str, rom.sensors.shape)), rom.sensors),
        "correction": {0: "a field", 1: "1 coefficient"}.get(count, f"{count} coefficients"),
        "outputs": ", ".join(rom.output_names) or "none",
        "size": f"dim Y_R = {rom.size}, dim U_R = {rom.correction_size}",
        "mesh and basis": fields,
        "tolerance": f"{rom.report.tol:g} asked for, {rom.report.reached:.2g} reached",
        "NOT REACHED": rom.report.shortfall or "",
        **(rom.placement.summary() if rom.placement else {}),
        **(transient.summary() if transient else {}),
        "stability": seen,
        "error bounds": f"NOT CERTIFIED: {caveat}" if caveat else "certified",
    }
    return describe(title, {label: console.printable(text) for label, text in lines.items()})


def _centre(rom: ReducedModel) -> dict[str, float]:
    return rom.parameters.named(rom.parameters.centre)


def _stability(rom: ReducedModel) -> ReducedStability | None:
    """None for a model without a steady state."""
    transient = rom.system.contents.transient
    return rom.stability(_centre(rom)) if not transient or transient.has_steady_state else None


def _caveat(rom: ReducedModel) -> str | None:
    transient = rom.system.contents.transient
    if transient and (transient.model.report.caveat or not transient.has_steady_state):
        return transient.model.report.caveat
    return rom.solve([0.0] * len(rom.sensors), mu=_centre(rom), lam=1.0, noise=1.0).caveat


def _sensor_table(rom: ReducedModel) -> list[str]:
    sensors = rom.sensors
    count = len(sensors) if len(sensors) <= MOST_SENSORS else _FIRST_SENSORS
    rows = [["sensor", *"xyz"[: sensors.positions.shape[1]], "unit" if any(sensors.units) else ""]]
    for name, point, unit in zip(
        sensors.names[:count], sensors.positions, sensors.units, strict=False
    ):
        coordinates = ("-" if np.isnan(x) else f"{x:.10g}" for x in point)
        rows.append([console.printable(name), *coordinates, console.printable(unit)])
    rest = (
        [f"  and {len(sensors) - count:,} more, which --json lists"] if count < len(sensors) else []
    )
    return console.aligned(rows) + rest


def _facts(rom: ReducedModel) -> dict[str, object]:
    centre, caveat, placement = _centre(rom), _caveat(rom), rom.placement
    stability = found._asdict() if (found := _stability(rom)) else {}
    stability.pop("beta_T_pair", None)
    transient = rom.system.contents.transient
    return {
        "parameters": [limits._asdict() for limits in rom.parameters.ranges],
        "sensors": [
            {"name": name, "position": None if np.isnan(point).all() else point.tolist()}
            for name, point in zip(rom.sensors.names, rom.sensors.positions, strict=True)
        ],
        "sensor_shape": rom.sensors.shape,
        "sensor_units": [unit or None for unit in rom.sensors.units],
        "outputs": rom.output_names,
        "size": rom.size,
        "correction_size": rom.correction_size,
        "timescales": rom.timescales,
        "initial_states": transient and transient.shapes,
        "fields": rom.system.contents.states is not None,
        "report": asdict(rom.report) | {"reached": rom.report.reached},
        "placement": placement and asdict(placement) | {"beta": placement.beta},
        "stability": {"mu": centre} | {name: float(value) for name, value in stability.items()},
        "certified": caveat is None,
        "caveat": caveat,
    }
