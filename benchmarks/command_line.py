"""The command on a long log, against reading and writing the same numbers with NumPy."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import HEADER, timed, within

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.rod import rod

ROWS = 100_000


def long_log(environment=None):
    """The command's time includes starting Python, loading the model, and printing its table."""
    rom = tdv.reduce(*rod())
    readings = rom.forward({"h": 0.002}, [18]) + np.random.default_rng(0).normal(0, 0.2, (ROWS, 15))
    with tempfile.TemporaryDirectory() as folder:
        model, log, results = (Path(folder, name) for name in ("rod.npz", "log.csv", "out.csv"))
        rom.save(model)
        header = ",".join(["time", *rom.sensors.names])
        table = np.column_stack([np.arange(ROWS), readings])
        np.savetxt(log, table, "%.4f", ",", header=header, comments="")
        command = [sys.executable, "-m", "threedvar_fenicsx", "assimilate", model, log]
        command += ["--mu", "h=0.002", "--lam", "100", "--csv", results]

        def ours():
            subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)

        ours()
        with results.open() as stream:
            numbers = np.random.default_rng(0).normal(size=(ROWS, stream.readline().count(",") + 1))

        def with_numpy():
            np.loadtxt(log, delimiter=",", skiprows=1)
            np.savetxt(Path(folder, "plain.csv"), numbers, delimiter=",")

        seconds = np.median([[timed(ours)[0], timed(with_numpy)[0]] for _ in range(3)], axis=0)
    yield within(
        "`assimilate --csv`, 1e5 rows", seconds[0], "`loadtxt` and `savetxt`", seconds[1], 3
    )


if __name__ == "__main__":
    print(HEADER, *long_log(), sep="\n")
