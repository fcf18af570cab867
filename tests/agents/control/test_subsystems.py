"""A subsystem's set-point and input limits, against a simulation written out here."""

import numpy as np
import pytest

import passigrid
from tests.support.cases import event

A, B = np.array([[0.9, 0.1], [-0.2, 0.7]]), np.array([[0.0], [0.5]])
LOW, HIGH = -0.5, 1.0


def at_rest(y):
    """The x and u with which the output x[0] stays at y."""
    return np.array([y, y]), y


@pytest.mark.parametrize("samples_at_the_limit", [150, 600])
def test_a_set_point_beyond_the_limits_leaves_nothing_wound_up(samples_at_the_limit):
    references = [0.0] * 5 + [3.0] * samples_at_the_limit + [0.5] * 100
    unit = {"id": "a", "A": A.tolist(), "B": B.tolist(), "F": [[0.1], [0]], "C": [[1, 0]]}
    network = passigrid.build(
        format=2,
        domain="discrete",
        sample_time=1.0,
        steps=len(references),
        plant={"input_delay": 1},
        subsystem=[unit | {"input_limits": [LOW, HIGH]}],
        event=[
            event(5, "reference", "a", 3.0),
            event(len(references) - 100, "reference", "a", 0.5),
        ],
    )
    design = passigrid.design(network)
    run, (K,) = passigrid.simulate(design), np.array(design.units["a"].K)

    x, delayed, states = np.zeros(2), 0.0, []
    for y in references:
        states.append(x)
        goal, feedforward = at_rest(y)
        command = np.clip(feedforward + K @ [*(x - goal), delayed - feedforward], LOW, HIGH)
        x, delayed = A @ x + B[:, 0] * delayed, command
    assert run.states() == pytest.approx(np.array(states), abs=1e-9)
    assert run.inputs().max() == HIGH
    assert run.states()[[-101, -1], 0] == pytest.approx([HIGH, 0.5], abs=1e-6)
