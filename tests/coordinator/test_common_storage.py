"""Whether a run's summary claims one storage function from its start to its end."""

import pytest

from coordinator.recording.summary import summarise
from scenarios.builder import build
from tests.coordinator.plant.two_converters import grid


@pytest.mark.parametrize(
    ("bound", "kind", "is_common"),
    [
        (None, "load-resistance", True),
        (1e-3, "load", True),
        (1e-3, "load-resistance", False),
        (1e-3, "load-shed", False),
        (1e-3, "opened", False),
    ],
)
def test_bounded_lines_and_resistors_have_storages_of_their_own(bound, kind, is_common):
    data = grid(converter="buck", source_voltage=100) | {"design": {"line_time_constant": bound}}
    entry = {"step": 5, "kind": kind, "text": "", "unit": "b"}
    if kind == "opened":
        entry["covered"] = True
    summary = summarise(build(data, "test"), [entry], 10, 1.0, None)
    assert summary["common_lyapunov_function"] is is_common
