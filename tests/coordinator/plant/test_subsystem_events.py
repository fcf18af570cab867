"""Disturbances, references and input limits of subsystems."""

import numpy as np
import pytest
import scipy.linalg

import passigrid
from tests.passigrid.running.test_fast import both
from tests.support.cases import event

SPRING = {"A": [[0, 1], [-2, -1]], "B": [[0], [1]], "F": [[0], [1]], "C": [[1, 0]]}
WEIGHT, T = 0.5, 0.1


def springs(events, steps=300, **first):
    return passigrid.build(
        format=2,
        domain="continuous",
        sample_time=T,
        steps=steps,
        subsystem=[SPRING | {"id": "a"} | first, SPRING | {"id": "b"}],
        link=[{"from": "a", "to": "b", "weight": WEIGHT, "symmetric": True}],
        event=events,
    )


RAMPED = [event(5, "disturbance", "a", 2.0) | {"ramp": 2.0}, event(60, "disturbance", "b", -1.0)]


def test_a_disturbance_adds_to_v_and_limited_inputs_are_clipped():
    design = passigrid.design(springs(RAMPED, 100, input_limits=[-0.1, 0.2]))
    run = passigrid.simulate(design)
    A, B, F, C = (np.kron(np.eye(2), SPRING[key]) for key in "ABFC")
    A = A - F @ (WEIGHT * np.array([[1, -1], [-1, 1]])) @ C
    step = scipy.linalg.expm(np.vstack([np.hstack([A, B, F]), np.zeros((4, 8))]) * T)[:4]
    K = scipy.linalg.block_diag(*(unit.K for unit in design.units.values()))
    x, rows = np.zeros(4), []
    for k in range(100):
        rows.append(x)
        u = np.clip(K @ x, [-0.1, -np.inf], [0.2, np.inf])
        x = step @ np.r_[x, u, np.interp(k, [5, 25], [0, 2]), -1.0 * (k >= 60)]
    assert run.states() == pytest.approx(np.array(rows), abs=1e-12)
    assert run.inputs("a").min() == -0.1


def test_each_output_comes_to_its_reference_whatever_is_switched_or_measured():
    events = [
        event(0, "reference", "a", 1.5),
        event(20, "disturbance", "b", 3.0) | {"measured": True},
        event(200, "open", between=["a", "b"]),
    ]
    run = passigrid.simulate(springs(events, 400))
    assert run.states()[[199, -1]] == pytest.approx(np.tile([1.5, 0, 0, 0], (2, 1)), abs=1e-3)
    assert run.inputs()[[199, -1]] == pytest.approx(np.array([[3.75, -3.75], [3, -3]]), abs=1e-2)


@pytest.mark.slow
def test_a_fast_run_follows_them():
    events = [*RAMPED, event(100, "reference", "b", 1.0) | {"ramp": 5.0}]
    assert both(springs(events, input_limits=[-0.1, 0.2]))["steps"] > 250


def test_each_area_of_the_benchmark_ends_up_carrying_its_own_load():
    run = passigrid.simulate(passigrid.load("four-area-loads"))
    assert run.inputs()[-1] == pytest.approx([0.15, -0.15, -0.12, 0.28], abs=1e-4)
    assert np.abs(run.states()[:, ::4]).max() < 0.1
