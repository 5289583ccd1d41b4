"""Greedy sensor placement."""

from mpi4py import MPI

import numpy as np
import pytest
import zoo
from dense import Dense

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import ThermalBlock

pytestmark = pytest.mark.mpi
GRID = [(x, y) for y in np.linspace(0, 1, 9) for x in np.linspace(0, 1, 9)]


def place(case, points=GRID, **options):
    request = tdv.Placement(tdv.PointSensors(case.V, points), **{"training": 9} | options)
    return tdv.reduce(case.model, request, tol=1e-6, training=25)


def test_each_choice_is_that_of_a_dense_algorithm_1():
    """At one parameter, from three installed sensors, so that the least seen state is unique."""
    case, mu = zoo.shared(zoo.block), {"mu1": 3.0, "mu2": 0.4}
    points = np.random.default_rng(0).uniform(size=(70, 2))
    options = {"beta": None, "max_sensors": 8, "training": [mu], "installed": case.sensors[:3]}
    rom = place(case, points, **options)

    whole = zoo.block(MPI.COMM_SELF)
    whole.sensors = whole.sensors[:3] + tdv.PointSensors(
        whole.V, points, [f"c{i}" for i in range(70)]
    )
    dense, chosen, betas = Dense(whole, mu), [0, 1, 2], []
    root = np.linalg.cholesky(dense.X)
    states = np.linalg.qr(root.T @ np.linalg.solve(dense.A, dense.B)).Q
    candidates = np.linalg.solve(root, dense.G.T)
    candidates /= np.linalg.norm(candidates, axis=0)
    for _ in range(6):
        T = np.linalg.qr(candidates[:, chosen]).Q
        _, values, directions = np.linalg.svd(T.T @ states)
        worst = states @ directions[-1]
        betas.append(values[-1])
        chosen.append(int(np.abs((worst - T @ (T.T @ worst)) @ candidates).argmax()))
    assert rom.placement.chosen == [index - 3 for index in chosen[3:8]]
    assert rom.placement.history[2:] == pytest.approx(betas, rel=1e-5)
    assert rom.sensors.names[:3] == case.sensors.names[:3] and len(rom.sensors) == 8


@pytest.mark.tiny
@pytest.mark.parametrize("options", [{}, {"pairs": True}, {"variant": "collective"}], ids=str)
def test_ties_and_useless_candidates_on_any_number_of_ranks(options):
    """The grid has the Dirichlet edge, every point twice, and mirror images that tie."""
    found, alone = (place(c(zoo.block), GRID * 2, **options) for c in (zoo.shared, zoo.serial))
    assert found.placement.chosen == alone.placement.chosen
    assert max(found.placement.chosen) < len(GRID) - 9
    assert found.placement.reached and found.placement.beta > 0.5
    assert (np.diff(found.placement.history) > -1e-9).all()


def test_the_target_holds_for_pairs_of_the_truth():
    case = zoo.shared(zoo.block)
    rom, box = place(case, pairs=True), case.model.parameters
    corners = [box.named(mu) for mu in box.sample(9)]
    for mu, nu in zip(corners[:3], corners[::-1], strict=False):
        assert tdv.stability(case.model, rom.sensors, mu=mu, nu=nu, lam=1).beta_T_pair > 0.499


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (GRID, {"max_sensors": 2}, "max_sensors is 2"),
        (GRID[-27:], {"beta": 0.99}, "no candidate"),
    ],
)
def test_a_target_out_of_reach_gives_the_best_set_and_a_warning(points, options, message):
    with pytest.warns(tdv.AccuracyWarning, match=f"stopped at β = .*{message}"):
        rom = place(zoo.shared(zoo.block), points, **options)
    assert not rom.placement.reached and len(rom.sensors) == len(rom.placement.history)


def test_a_large_poor_library_is_not_exhausted():
    block, points = ThermalBlock(32), np.random.default_rng(0).uniform(0.3, 1, size=(500, 2))
    request = tdv.Placement(tdv.PointSensors(block.V, points), training=4)
    with pytest.warns(tdv.AccuracyWarning, match="hardly raise"):
        rom = tdv.reduce(block.model, request, tol=10.0, training=4)
    assert len(rom.sensors) < 100


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (GRID, {"beta": 1.5}, "between 0 and 1"),
        (GRID, {"beta": None}, "max_sensors"),
        (GRID, {"max_sensors": 0}, "whole number"),
        (GRID, {"variant": "best"}, "variant"),
        (GRID[-9:], {}, "No candidate"),
    ],
)
def test_bad_requests_are_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        place(zoo.shared(zoo.block), points, **options)
