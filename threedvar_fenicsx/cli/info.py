"""``threedvar info``: what a saved model holds."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from ..core.text import describe, numbers
from ..loading import load
from ..online.model import ReducedModel
from . import console
from .records import coefficient_count
from .strict_json import to_json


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
    stability, caveat = rom.stability(centre), _caveat(rom)
    where = f" at the centre ({numbers(centre, 4)})" if centre else ""
    lines = {
        "parameters": str(rom.parameters),
        "sensors": str(len(rom.sensors)),
        "correction": f"{count} coefficient{'s' * (count > 1)}" if count else "a field",
        "outputs": ", ".join(rom.output_names) or "none",
        "size": f"dim Y_R = {rom.size}, dim U_R = {rom.correction_size}",
        "mesh and basis": fields,
        "tolerance": f"{rom.report.tol:g} asked for, {rom.report.reached:.2g} reached",
        "NOT REACHED": rom.report.shortfall or "",
        **(rom.placement.summary() if rom.placement else {}),
        "stability": f"β_T = {stability.beta_T:.4g} (truth: ≥ {stability.beta_T_lb:.4g}){where}",
        "error bounds": f"NOT CERTIFIED: {caveat}" if caveat else "certified",
    }
    return describe(title, {label: console.printable(text) for label, text in lines.items()})


def _centre(rom: ReducedModel) -> dict[str, float]:
    return rom.parameters.named(rom.parameters.centre)


def _caveat(rom: ReducedModel) -> str | None:
    return rom.solve([0.0] * len(rom.sensors), mu=_centre(rom), lam=1.0, noise=1.0).caveat


def _sensor_table(rom: ReducedModel) -> list[str]:
    positions = rom.sensors.positions
    rows = [["sensor", *"xyz"[: positions.shape[1]]]]
    for name, point in zip(rom.sensors.names, positions, strict=True):
        rows.append(
            [console.printable(name), *("-" if np.isnan(x) else f"{x:.10g}" for x in point)]
        )
    return console.aligned(rows)


def _facts(rom: ReducedModel) -> dict[str, Any]:
    centre, caveat, placement = _centre(rom), _caveat(rom), rom.placement
    stability = rom.stability(centre)._asdict()
    del stability["beta_T_pair"]
    return {
        "parameters": [limits._asdict() for limits in rom.parameters.ranges],
        "sensors": [
            {"name": name, "position": None if np.isnan(point).all() else point.tolist()}
            for name, point in zip(rom.sensors.names, rom.sensors.positions, strict=True)
        ],
        "outputs": rom.output_names,
        "size": rom.size,
        "correction_size": rom.correction_size,
        "fields": rom.system.contents.states is not None,
        "report": asdict(rom.report) | {"reached": rom.report.reached},
        "placement": placement and asdict(placement) | {"beta": placement.beta},
        "stability": {"mu": centre} | {name: float(value) for name, value in stability.items()},
        "certified": caveat is None,
        "caveat": caveat,
    }
