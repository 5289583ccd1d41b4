"""The saved model: without FEniCSx, on other ranks, damaged, and from an earlier release."""

import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE
from threedvar_fenicsx.online import container

DATA = Path(__file__).parent / "data"

DESCRIBE = """
import json, threedvar_fenicsx as tdv
def describe(rom):
    readings = [1.9, 2.0, 1.6, 1.5, float("nan")]
    one = rom.solve(readings, mu={"mu1": 7, "mu2": 0.3}, lam=100)
    fit = rom.estimate(readings, lam=1e-3, noise=0.01)
    return json.dumps([*one.correction, *one.norms, *one.bounds, *fit.mu.values(), *fit.bounds])
"""
BUILD = f"""{DESCRIBE}
from threedvar_fenicsx.examples.thermal_block import ThermalBlock
block = ThermalBlock(8)
places = [[0.1, 0.1], [0.9, 0.1], [0.5, 0.3], [0.2, 0.6], [0.7, 0.8]]
rom = tdv.reduce(block.model, tdv.PointSensors(block.V, places), tol=1e-2, training=9)
rom.save("model.npz")
if block.V.mesh.comm.rank == 1:
    print(describe(rom))
"""
LOAD = f"""
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "petsc4py", "slepc4py", "mpi4py"]))
{DESCRIBE}
rom = tdv.load("model.npz")
print(describe(rom))
rom.write_vtu("field.vtu", rom.solve([1.0] * 5, mu={{"mu1": 1, "mu2": 1}}, lam=1e-12))
try:
    tdv.Model
except ImportError as error:
    assert "wheels" in str(error)
else:
    raise AssertionError
"""


def test_built_under_mpi_and_used_without_fenicsx(mpirun, tmp_path):
    built, loaded = (
        subprocess.run(
            [*start, "-c", code],
            cwd=tmp_path,
            env=os.environ,
            stdout=subprocess.PIPE,
            check=True,
            timeout=200,
        )
        for start, code in ((mpirun(2), BUILD), ([sys.executable], LOAD))
    )
    assert_allclose(json.loads(loaded.stdout), json.loads(built.stdout), rtol=1e-9)
    field = meshio.read(tmp_path / "field.vtu")
    assert_allclose(field.point_data["state"], 1 - field.points[:, 1], atol=1e-2)


@pytest.mark.mpi
@pytest.mark.tiny
@pytest.mark.parametrize("kind", [zoo.block, zoo.boundary_field, zoo.elasticity])
def test_built_on_one_rank_and_loaded_on_all(kind, tmp_path, shared_path):
    whole, case = zoo.serial(kind), zoo.shared(kind)
    rom = tdv.reduce(whole.model, whole.sensors, tol=0.1, training=9)
    rom.save(shared_path / f"{MPI.COMM_WORLD.rank}.npz")
    MPI.COMM_WORLD.barrier()
    U = None if isinstance(case.space, list) else case.space
    loaded = tdv.load(shared_path / "0.npz", case.V, U)
    mu, readings = whole.draw(np.random.default_rng(0))
    found, expected = (m.reconstruct(m.solve(readings, mu=mu, lam=case.lam)) for m in (loaded, rom))
    for name in ["state", "adjoint"] + ["correction"] * bool(U):
        ours, theirs = getattr(found, name), getattr(expected, name)
        places = [f.function_space.tabulate_dof_coordinates() for f in (ours, theirs)]
        match = np.linalg.norm(places[0][:, None] - places[1], axis=2).argmin(axis=1)
        values = theirs.x.array.reshape(len(places[1]), -1)[match].ravel()
        assert_allclose(ours.x.array, values, atol=1e-10 * abs(theirs.x.array).max())
    with pytest.raises(ValueError, match="same mesh and element"):
        tdv.load(shared_path / "0.npz", zoo.shared(zoo.advection).V)


@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 1, (2,))], ids=str)
def test_the_cells_may_list_their_vertices_in_another_order(element, tmp_path):
    def space(cells):
        corners = np.array([[0.0, 0], [1, 0], [0, 1], [1.2, 1]])
        geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        msh = mesh.create_mesh(MPI.COMM_SELF, np.array(cells), geometry, corners)
        return fem.functionspace(msh, element)

    V, turned = space([[0, 1, 2], [1, 2, 3]]), space([[3, 1, 2], [1, 0, 2]])
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    mass, is_vector = zoo.over(ufl.dx), len(element) == 3
    mode = ufl.as_vector([x[0], 3 * x[1]]) if is_vector else x[0] ** 3 + 3 * x[1]
    model = tdv.Model(a=mass(y, v), correction=tdv.Correction([mode], b=mass, product=mass))
    sensors = tdv.PointSensors(V, [[0.5, 0.25]], component=0 if is_vector else None)
    tdv.reduce(model, sensors).save(tmp_path / "model.npz")

    loaded = tdv.load(tmp_path / "model.npz", turned)
    solution = loaded.solve([1.0], lam=1.0)
    X, Y, _ = turned.tabulate_dof_coordinates().T
    exact = np.column_stack([X, 3 * Y]).ravel() if is_vector else X**3 + 3 * Y
    state = loaded.reconstruct(solution).state
    assert_allclose(state.x.array, solution.correction * exact, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "kind", [zoo.advection, zoo.elasticity, zoo.hexahedra, zoo.domain_field, zoo.two_fields]
)
def test_the_paraview_file_has_the_field(kind, shared_path):
    case, whole = zoo.shared(kind), zoo.serial(kind)
    rom = tdv.reduce(case.model, case.sensors, tol=0.5, training=9)
    mu, readings = case.draw(np.random.default_rng(0))
    solution = rom.reconstruct(rom.solve(readings, mu=mu, lam=1.0, noise=np.abs(readings)))
    rom.write_vtu(shared_path / "out.vtu", solution)
    field = meshio.read(shared_path / "out.vtu")
    component = case.V.value_size - 1
    expected = tdv.PointSensors(case.V, field.points, component=component).read(solution.state)
    values = field.point_data["state"].reshape(len(expected), -1)[:, component]
    assert_allclose(values, expected, atol=1e-10 * abs(expected).max())
    assert len(field.cells[0]) == len(whole.V.dofmap.list) and "state_std" in field.point_data
    assert "correction" in meshio.read(shared_path / "out_correction.vtu").point_data


@pytest.fixture
def saved(rom, tmp_path):
    rom.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewritten(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    metadata = json.loads(arrays["metadata"].tobytes())
    change(metadata, arrays)
    np.savez(path, **arrays | {"metadata": np.frombuffer(json.dumps(metadata).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, a: m.update(format_version=99), "newer .* Upgrade"),
        (lambda m, a: m.update(format="other"), "not a saved model"),
        (lambda m, a: m.pop("theta_a"), "damaged"),
        (lambda m, a: m["theta_a"].update(trees=[["__import__", "os"]] * 3), "not a coefficient"),
        (lambda m, a: m["report"].update(tol="tight"), "damaged"),
        (lambda m, a: a.pop("gram"), "no entry 'gram'"),
        (lambda m, a: a.update(a=a["a"][:, 1:]), "wrong shape"),
        (lambda m, a: a.update(f=a["f"] * np.nan), "not finite"),
        (lambda m, a: a.update({"states.cells": a["states.cells"] + 9999}), "out of range"),
        (lambda m, a: a.update(f=np.array([{}], dtype=object)), "not a whole array of numbers"),
    ],
)
def test_altered_files_are_refused(saved, change, message):
    rewritten(saved, change)
    with pytest.raises(ValueError, match=message):
        tdv.load(saved)


def test_truncated_foreign_and_missing_files(saved, tmp_path):
    whole = saved.read_bytes()
    flipped = whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]
    np.savez(foreign := io.BytesIO(), x=np.ones(3))
    cases = [(whole[:100], "truncated"), (whole[:-30], "truncated"), (flipped, "damaged")]
    cases += [(content, "not a saved model") for content in (b"", b"x,y\n", foreign.getvalue())]
    for content, message in cases:
        saved.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            tdv.load(saved)
    with pytest.raises(ValueError, match="There is no file"):
        tdv.load(tmp_path / "absent.npz")


def test_sizes_are_checked_before_anything_is_unpacked(saved, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    with pytest.raises(ValueError, match="not a whole array"):
        tdv.load(saved)
    monkeypatch.setattr(container, "MAX_UNPACKED", 1000)
    with pytest.raises(ValueError, match="beyond the limit"):
        tdv.load(saved)


def test_a_failed_save_leaves_the_earlier_file(rom, saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        rom.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.mpi
def test_an_unwritable_path_fails_on_every_rank(rom, shared_path):
    with pytest.raises(ValueError, match="does not exist"):
        rom.save(shared_path / "absent" / "model.npz")


def test_a_model_without_fields_solves_but_cannot_draw(rom, readings, tmp_path):
    rom.save(tmp_path / "light.npz", fields=False)
    loaded = tdv.load(tmp_path / "light.npz")
    solution = loaded.solve(readings, mu=MU_TRUE, lam=1)
    assert solution.outputs == pytest.approx(rom.solve(readings, mu=MU_TRUE, lam=1).outputs)
    with pytest.raises(ValueError, match="fields=True"):
        loaded.reconstruct(solution)


@pytest.mark.parametrize("name", ["min_theta", "scm", "interpolated"])
def test_files_of_format_version_1_still_open(name):
    """These files are never written again. The numbers beside them are the truth's."""
    rom = tdv.load(DATA / "format_1" / f"{name}.npz")
    expected = json.loads((DATA / "format_1" / "truth.json").read_text())[name]
    solution = rom.solve(expected["readings"], mu=expected["mu"], lam=expected["lam"])
    for field, value in expected["norms"].items():
        bound = getattr(solution.bounds, field)
        assert abs(getattr(solution.norms, field) - value) <= bound < 0.2 * value
    assert solution.bounds._asdict() == pytest.approx(expected["bounds"], rel=0.5)
    assert np.isfinite(rom.reconstruct(solution).state).all()


@pytest.mark.parametrize("name", ["saddle_point", "natural_norm", "boundary_values", "in_time"])
def test_files_of_format_version_2_still_open(name, tmp_path):
    """Likewise, but for the bound, which is what the file gave when it was written."""
    rom = tdv.load(DATA / "format_2" / f"{name}.npz")
    expected = json.loads((DATA / "format_2" / "truth.json").read_text())[name]
    timeline = expected["timeline"] and tdv.Timeline(**expected["timeline"])
    solution = rom.solve(**expected["arguments"], timeline=timeline)
    for part in ("correction", "readings"):
        size = np.abs(expected[part]).max()
        assert_allclose(getattr(solution, part), expected[part], atol=2e-3 * size)
    assert solution.certified
    assert np.max(solution.bounds.state) == pytest.approx(expected["bound"], rel=0.5)
    rom.write_vtu(tmp_path / "fields.vtu", solution)
    assert list(tmp_path.rglob("*.vtu"))
