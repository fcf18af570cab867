"""The compiled controllers around a circuit that we did not integrate ourselves."""

import os

import numpy as np
import pytest

from tests.passigrid.firmware.compiled import FLOAT, compile_run
from tests.passigrid.firmware.switched import cosimulate, library


def test_a_ring_of_switched_converters_follows_the_averaged_model(clipped_ring, gcc):
    if library() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("libngspice is not installed")
    run = clipped_ring.run
    trace = cosimulate(run, compile_run(run, clipped_ring.code, FLOAT), points=20, timeout=120)
    data, averaged = run.network.to_dict(), run.states()[:, ::3]
    V_in, L = (np.array([d[key] for d in data["dgu"]]) for key in ("source_voltage", "inductance"))
    duty = trace.duty[-2]
    textbook = V_in * duty * (1 - duty) * data["sample_time"] / L
    assert trace.current_ripple == pytest.approx(textbook, rel=0.1)
    assert trace.duty.max() == pytest.approx(0.65)
    assert np.abs(trace.voltage - averaged).max() < 0.02 * np.abs(averaged - averaged[0]).max()
