"""One reduced model in many threads and processes."""

import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import zoo
from numpy.testing import assert_array_equal

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE


@pytest.fixture
def loaded(rom, tmp_path):
    rom.save(tmp_path / "model.npz")
    return tdv.load(tmp_path / "model.npz")


def test_threads_do_not_see_each_others_problems(rom, readings):
    def solve(index):
        values = np.where(np.arange(14) == index % 5, np.nan, readings)
        mu, noise = {"mu1": 1 + index % 2, "mu2": 0.5}, 0.01 * (1 + index % 3)
        solution = rom.solve(values, mu=mu, lam=1.0, noise=noise)
        return [*solution.correction, *solution.bounds, *solution.std.correction]

    alone, interval = [solve(index) for index in range(30)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(solve, range(900)))
    finally:
        sys.setswitchinterval(interval)
    assert_array_equal(together, alone * 30)


def test_a_loaded_model_and_its_results_pickle(loaded, readings):
    estimate = loaded.reconstruct(loaded.estimate(readings, lam=1.0, noise=0.01))
    batch = loaded.solve([readings] * 2, mu={"mu1": [1, 2], "mu2": 1}, lam=1.0)
    model, solution, rows, std = pickle.loads(pickle.dumps((loaded, estimate, batch, estimate.std)))
    assert (repr(model), repr(solution), repr(rows)) == (repr(loaded), repr(estimate), repr(batch))
    assert_array_equal(rows.correction, batch.correction)
    assert_array_equal(std.state, estimate.std.state)
    assert_array_equal(solution.state, estimate.state)
    assert_array_equal(model.reconstruct(rows[1]).state, loaded.reconstruct(batch[1]).state)


def test_a_process_pool_gives_solutions_that_the_model_takes(loaded, readings):
    solve, sets = partial(loaded.solve, mu=MU_TRUE, lam=10), [readings, 2 * readings]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solutions = list(pool.map(solve, sets))
    for found, expected in zip(solutions, map(solve, sets), strict=True):
        assert found.bounds == pytest.approx(expected.bounds)
        assert loaded.reconstruct(found).state == pytest.approx(loaded.reconstruct(expected).state)


@pytest.mark.mpi
def test_a_model_on_a_mesh_pickles_as_its_portable_self(rom, readings):
    solution = rom.reconstruct(rom.solve(readings, mu=MU_TRUE, lam=10))
    model, copy = zoo.MPI.COMM_WORLD.bcast(pickle.loads(pickle.dumps((rom, solution))))
    assert model.solve(readings, mu=MU_TRUE, lam=10).bounds == copy.bounds
    assert_array_equal(rom.reconstruct(copy).state.x.array, solution.state.x.array)
    with pytest.raises(ValueError, match="pickled without its mesh"):
        model.reconstruct(copy)

    case = zoo.shared(zoo.boundary_field)
    with pytest.raises(TypeError, match=r"rom\.save"):
        pickle.dumps(tdv.reduce(case.model, case.sensors, 0.1, training=9))


def test_stored_solutions_hold_no_factorisation(rom, readings):
    solution = rom.solve(readings, mu=MU_TRUE, lam=10)
    assert solution.certified and "bounds" in repr(solution)
    held = [value for value in vars(solution).values() if not isinstance(value, tuple | dict)]
    assert all(np.size(value) <= 14 for value in held if value is not rom.system)
    assert not any(hasattr(value, "response") for value in held)
