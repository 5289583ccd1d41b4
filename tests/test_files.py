"""Where output goes: regular files, pipes, devices, and consoles with few characters."""

import io
import os
import subprocess
import sys
import threading
import zipfile

import pytest

from threedvar_fenicsx.core.files import atomic_write
from threedvar_fenicsx.core.text import describe

WRITER = """
import sys
from threedvar_fenicsx.core.files import atomic_write
print("printed")
with atomic_write(sys.argv[1], "w") as stream:
    stream.write("written\\n")
"""


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link"])
def test_standard_output_that_is_appended_to_a_log_keeps_the_log(name, tmp_path):
    (log := tmp_path / "log.csv").write_text("before\n")
    (tmp_path / "link").symlink_to("/dev/stdout")
    with log.open("a") as stream:
        subprocess.run([sys.executable, "-c", WRITER, tmp_path / name], stdout=stream, check=True)
    assert log.read_text() == "before\nprinted\nwritten\n"


def test_an_archive_goes_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()))
    reader.start()
    with atomic_write(pipe) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("entry", "text")
    reader.join()
    assert pipe.is_fifo() and zipfile.ZipFile(io.BytesIO(received[0])).read("entry") == b"text"


def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "kept").write_text("old")
    path.chmod(0o444)
    with pytest.raises(ValueError, match="kept is read-only"), atomic_write(path) as stream:
        stream.write(b"new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_the_longest_name_can_be_written(tmp_path):
    with atomic_write(path := tmp_path / ("n" * 255)) as stream:
        stream.write(b"new")
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("cp1252", "lambda  chi² >= 1"), ("ascii", "lambda  chi^2 >= 1"), ("utf-8", "λ  χ² ≥ 1")],
)
def test_a_summary_is_spelled_for_the_console(encoding, expected, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert describe("Title", {"λ": "χ² ≥ 1"}) == f"Title\n  {expected}"


def test_results_print_on_a_western_windows_console(rom, readings, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    mu = {"mu1": 7.0, "mu2": 0.3}
    solution = rom.solve(readings, mu=mu, lam=100, noise=0.01)
    fit = rom.estimate(readings, lam=100, noise=0.01)
    print(
        rom, rom.sensors, rom.report, rom.stability(mu), solution, solution.bounds, fit, flush=True
    )
    assert b"output bounds" in console.buffer.getvalue()
