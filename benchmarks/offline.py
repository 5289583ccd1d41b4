"""The offline phase, against pyMOR's greedy."""

import warnings

from measure import faster, timed

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import ThermalBlock
from threedvar_fenicsx.offline.bases import States
from threedvar_fenicsx.offline.phase import Build


def whole_phase(block):
    """The paper's offline phase: library, Y_y, placement for pairs, Y_p and the bounds."""
    hot = {"hot": tdv.PointSensors(block.V, [[0.25, 0.0]])}
    return tdv.reduce(block.model, tdv.Placement(block.library(), pairs=True), outputs=hot)


def state_space(block):
    """Y_y alone, from the assembled model, with its coercivity bound. Gives its dimension."""
    build = Build(block.model, tdv.PointSensors(block.V, [[0.5, 0.5]]), 1e-5, None, None, "auto")
    build.prepare("auto", None, 600, adjoints=False)
    stage = States(build.projector, build.forward, 600, 1e-5)
    assert stage.run(build.points(build.training), 1e-5).shortfall is None
    return len(stage.basis)


def on_another_mesh(rom, cells):
    """A model with the same sensors and the same size."""
    block = ThermalBlock(cells)
    sensors = tdv.GaussianSensors(block.V, rom.sensors.positions, 0.01)
    with warnings.catch_warnings(action="ignore", category=tdv.AccuracyWarning):
        other = tdv.reduce(block.model, sensors, tol=1e-8, max_size=rom.size, adjoints=True)
    assert other.size == rom.size
    return other


def against_pymor(competitor, whole_seconds):
    block = ThermalBlock()
    ours, size = timed(lambda: state_space(block))
    theirs, _ = timed(lambda: competitor.greedy(block.model.parameters.grid(41), size))
    yield faster(f"Greedy for Y_y, to size {size}", ours, "pyMOR's `rb_greedy`", theirs, 30)
    yield faster("The paper's whole offline phase", whole_seconds, "the same run", theirs, 8)
