"""The options of a time series, checked before the table is read."""

from argparse import Namespace

from ..inference.series.timeline import STEADY, Shape, Timeline
from ..online.model import ReducedModel
from ..tables.live_file import STANDARD_INPUT
from .assimilation import Assimilation
from .options import number_in
from .tracking import Tracking

_OPTIONS = ("signal", "memory", "initial", "uncertain", "substeps", "time_unit", "interval")


def is_series(arguments: Namespace, rom: ReducedModel, is_wanted: bool, cure: str) -> bool:
    """Whether the rows are one history. If not, the options for that are refused."""
    if is_wanted and rom.timescales:
        return True
    for name in _OPTIONS:
        if getattr(arguments, name, None):
            cure = cure if rom.timescales else "Build a model that has a mass with --timescales."
            raise ValueError(f"--{name.replace('_', '-')} is for a time series. {cure}")
    return False


def timeline_of(arguments: Namespace) -> Timeline:
    """All but its times."""
    memory = getattr(arguments, "memory", None) or "inf"
    number = number_in(memory)
    return Timeline(
        [0.0],
        memory if number is None else number,  # type: ignore[arg-type]
        _shape(arguments.initial or STEADY),
        arguments.substeps or 1,
        uncertain=[_shape(text) for text in getattr(arguments, "uncertain", ())],
    )


def tracking(arguments: Namespace, task: Assimilation) -> Tracking:
    """Without --estimate, each parameter that --mu leaves out is sought among the columns."""
    box, timeline = task.rom.parameters, timeline_of(arguments)
    signals = [text.partition("=")[0].strip() for text in arguments.signal]
    for name in signals:
        if name not in box.names:
            raise ValueError(f"--signal names no parameter in {name!r}. The model has: {box}.")
        if name in task.mu or signals.count(name) > 1:
            raise ValueError(f"{name} is given twice. Keep one --signal or --mu for it.")
    if not arguments.estimate:
        signals = task.estimated
    needs_all = arguments.estimate or task.chooses_lam or timeline.memory == "evidence"
    if arguments.follow and (needs_all or arguments.vtu):
        raise ValueError(
            "--follow never sees the whole series, which --estimate, --vtu and a chosen --lam or "
            "--memory need. Find the values on a first stretch, and give them as numbers."
        )
    is_stream = arguments.follow or arguments.readings == STANDARD_INPUT
    result = Tracking(
        **vars(task),
        timeline=timeline,
        signals=signals,
        time_unit=arguments.time_unit,
        is_filtered=is_stream and not (needs_all or arguments.vtu),
    )
    if result.is_filtered:
        result.filter()  # which refuses now what it would refuse in every row
    return result


def _shape(text: str) -> Shape:
    number = number_in(text)
    return text if number is None else number
