"""``threedvar build``: the only command that needs FEniCSx."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import threedvar_fenicsx as tdv

from ..core.stack import require_fenicsx
from ..online.model import ReducedModel, checked_tol
from .console import say
from .info import overview
from .model_file import definitions_in
from .options import check_outputs
from .ranks import run_together


def run(arguments: Namespace) -> int:
    # MPI comes first, so that an interrupt during the slow imports ends all ranks too.
    try:
        from mpi4py import MPI

        from ..distributed.parallel import abort
    except ImportError:
        require_fenicsx()
        raise
    return run_together(lambda: _build(arguments), MPI.COMM_WORLD, abort, arguments.debug)


def _build(arguments: Namespace) -> str:
    name, tol = arguments.model, arguments.tol
    source = None if name in _SHIPPED else Path(name)
    if source and not source.is_file():
        raise ValueError(f"There is no model {name}. Give {', '.join(_SHIPPED)}, or a Python file.")
    if arguments.cells and name != "thermal-block":
        raise ValueError("--cells is for thermal-block alone. Leave it out.")
    options: dict[str, Any] = {} if tol is None else {"tol": checked_tol(tol)}
    if arguments.timescales:
        options["timescales"] = tuple(arguments.timescales)
    output = arguments.output or Path(f"{Path(name).stem}.npz")
    check_outputs([output], [source])
    require_fenicsx()
    if source:
        with definitions_in(source) as definitions:
            rom = _reduced(definitions, source, options)
    else:
        size = {"cells": arguments.cells} if arguments.cells else {}
        model, sensors, outputs = _SHIPPED[name](**size)
        rom = tdv.reduce(model, sensors, outputs=outputs, **options)
    rom.save(output, fields=arguments.fields)
    return overview(f"Saved {output}", rom)


def _reduced(definitions: dict[str, Any], source: Path, options: dict[str, Any]) -> ReducedModel:
    from ..model.sensors import Sensors

    def defined(name: str, kind: Any, wanted: str) -> Any:
        if name not in definitions:
            raise ValueError(
                f"{source} does not define `{name}`. Define `model` and `sensors`, or `rom`, at "
                "its top level, and not under `if __name__ == '__main__'`."
            )
        if not isinstance(value := definitions[name], kind):
            raise ValueError(f"In {source}, `{name}` must be {wanted}, not {type(value).__name__}.")
        return value

    if "rom" in definitions:
        for name in options:
            raise ValueError(
                f"{source} defines `rom`, so --{name} has no effect. Give {name} to reduce."
            )
        return defined("rom", ReducedModel, "what reduce returns")
    model = defined("model", tdv.Model, "a Model")
    sensors = defined("sensors", (Sensors, tdv.Placement), "sensors or a Placement")
    if timescales := options.get("timescales", definitions.get("timescales")):
        options = options | {"timescales": timescales, "initial": definitions.get("initial")}
    elif model.assembled.mass and model.function_space.mesh.comm.rank == 0:
        say("note", "The mass is left out. For time series, give --timescales.")
    return tdv.reduce(model, sensors, outputs=definitions.get("outputs"), **options)


def _thermal_block(**size: int) -> tuple[Any, Any, Any]:
    import ufl

    from ..examples.thermal_block import ThermalBlock

    block = ThermalBlock(**size)
    outputs = {
        "centre_temperature": tdv.PointSensors(block.V, [[0.5, 0.5]]),
        "mean_temperature": ufl.TestFunction(block.V) * ufl.dx,
    }
    return block.model, tdv.Placement(block.library(), pairs=True), outputs


def _rod() -> tuple[Any, Any, Any]:
    from ..examples.rod import rod

    model, sensors = rod()
    return model, sensors, {"heated_end": tdv.PointSensors(model.function_space, [[0.0]])}


_SHIPPED: dict[str, Any] = {"thermal-block": _thermal_block, "rod": _rod}
