"""A sample is worded as a time, and by the profile's clock where there is one."""

import pytest

import passigrid
from scenarios.moments import moment
from scenarios.schema import Clock

HOUR = 3600


@pytest.mark.parametrize(
    ("clock", "step", "words"),
    [
        (None, 0, "0 s"),
        (None, 1235, "12.35 ms"),
        ({"start": 6 * HOUR, "speed": 360_000}, 6500, "12:30 (65 ms)"),
        ({"start": 23 * HOUR, "speed": 360_000}, 2000, "01:00 on day 2 (20 ms)"),
        ({"start": 0, "speed": 10}, 150_000, "00:00:15 (1.5 s)"),
        ({"start": 0, "elapsed": True}, 100, "1 ms"),
        ({"start": 0, "elapsed": True, "speed": 360_000}, 2500, "2.5 h of the profile (25 ms)"),
        (
            {"start": 0, "date": "2024-03-31", "zone": "Europe/Berlin", "speed": 360_000},
            3000,
            "04:00 on 31 March (30 ms)",  # that night is an hour short
        ),
        ({"start": 1e11, "date": "9999-01-01"}, 1, "10 µs"),
    ],
)
def test_a_moment_in_words(clock, step, words):
    scenario = passigrid.load("six-dgu")._scenario
    assert moment(scenario.model_copy(update={"clock": clock and Clock(**clock)}), step) == words
