"""A design's loops as python-control systems, with signals named as an export's columns."""

from typing import Any

import numpy as np

from gridmodels.arrays import Array
from gridmodels.linear import StateSpace
from scenarios.schema import Scenario


def _python_control(method: str) -> Any:
    try:
        import control
    except ImportError:
        raise ImportError(f"{method} needs python-control: install passigrid[control]") from None
    return control


def _signal_names(scenario: Scenario, i: int) -> tuple[list[str], list[str]]:
    """Return the names of unit i's states, and those of its inputs."""
    unit = scenario.units[i]
    n, m, _ = unit.shape
    names = [f"{symbol}_{unit.id}" for symbol in scenario.kind.names(n, m)]
    return names[:n], names[n:]


def closed_loop_system(scenario: Scenario, A: Array, B: Array) -> Any:
    """Return the closed loop from all units' inputs to the present units' states."""
    inputs, outputs = [], []
    for i, unit in enumerate(scenario.units):
        own_states, own_inputs = _signal_names(scenario, i)
        inputs += own_inputs
        outputs += own_states if unit.present else []
    C = np.eye(len(outputs), len(A))
    return _python_control("closed_loop").ss(
        A, B, C, 0, scenario.sample_time, inputs=inputs, outputs=outputs, name="closed_loop"
    )


def loop_system(scenario: Scenario, i: int, input: int, A: Array, B: Array, C: Array) -> Any:
    """Return the loop gain from one of unit i's inputs to the negative of its command."""
    _, inputs = _signal_names(scenario, i)
    name = inputs[input]
    return _python_control("loop").ss(
        A, B, C, 0, scenario.sample_time, inputs=name, outputs=f"return_{name}", name=f"L_{name}"
    )


def impedance_system(scenario: Scenario, i: int, system: StateSpace) -> Any:
    """Return unit i from its coupling input to its output."""
    unit = scenario.units[i]
    ports = range(1, unit.shape[2] + 1)
    inputs, outputs = ([f"{symbol}{k}_{unit.id}" for k in ports] for symbol in "vy")
    if scenario.dgu:
        inputs, outputs = [f"Iin_{unit.id}"], [f"V_{unit.id}"]
    return _python_control("output_impedance").ss(
        *system, scenario.sample_time, inputs=inputs, outputs=outputs, name=f"Z_{unit.id}"
    )
