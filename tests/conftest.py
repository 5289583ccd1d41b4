"""Shared fixtures. Tests marked `mpi` also run on two ranks, and those marked `tiny` on three."""

import json
import os
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import ThermalBlock

COMM = MPI.COMM_WORLD
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A failure on one rank would leave the others waiting, so it ends the run."""
    report = yield
    if report.failed and COMM.size > 1:
        from threedvar_fenicsx.distributed.parallel import abort

        os.write(2, f"\nRank {COMM.rank}: {item.nodeid}\n{report.longreprtext}\n".encode())
        abort(1)
    return report


@pytest.fixture
def shared_path(tmp_path_factory):
    """A temporary folder that all ranks see."""
    return COMM.bcast(tmp_path_factory.mktemp("shared") if COMM.rank == 0 else None)


@pytest.fixture(scope="session")
def mpirun():
    """The start of a command that runs this Python on a number of ranks."""
    return lambda ranks: [shutil.which("mpirun"), "-n", str(ranks), sys.executable]


@pytest.fixture(scope="session")
def reference():
    """The thermal block on a 64 × 64 mesh, as an independent SciPy code solves it."""
    return json.loads((Path(__file__).parent / "data" / "thermal_block.json").read_text())


@pytest.fixture(scope="session")
def paper_block():
    return ThermalBlock(64)


@pytest.fixture(scope="session")
def block():
    return ThermalBlock(16)


@pytest.fixture(scope="session")
def sensors(block, reference):
    return tdv.PointSensors(block.V, reference["positions"])


@pytest.fixture(scope="session")
def readings(block, sensors):
    values = sensors.read(block.true_state())
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def outputs(block):
    return tdv.PointSensors(block.V, [[0.3, 0.0], [0.5, 0.5]], ["hot", "middle"])


@pytest.fixture(scope="session")
def truth(block, sensors, outputs):
    return tdv.TruthProblem(block.model, sensors, "elimination", outputs=outputs)


@pytest.fixture(scope="session")
def rom(block, sensors, outputs):
    return tdv.reduce(block.model, sensors, outputs=outputs, training=225)
