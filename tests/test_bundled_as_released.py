"""Every bundled scenario gives what release b67b5ae gave, seen from outside.

Sentences may be reworded and keys may be added. Everything else must stay within rounding.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import observed

RELEASED = Path(__file__).parent / "data/release-b67b5ae/bundled"
QUICK = ("six-dgu", "five-area")
SENTENCES = {"text", "explanation", "scope", "advice", "cause", "shortfall"}
LISTS_OF_SENTENCES = {"warnings", "margin_warnings"}
NEW_IN_EACH_RUN = {"run"}
MAY_RISE = {"revision"}
# Of the size of the signal or matrix that a number is part of. Where a solver stops depends on the
# processor: a BLAS with no fused multiply-add moves a gain by 2e-4, and a storage by 2e-3.
SIGNALS, SOLVER_FIGURES = 1e-4, 5e-3
BY_KEY = {"K": 5e-4, "capacity": SOLVER_FIGURES}
# Results that the release had wrong, in the design and in the run's summary.
CORRECTED = {
    # Its proof left out the constant power on the bus, and gave a disk of 0.55.
    "battery-bus-48v": {"proved_margin": {"disk": 0.51, "gain": 1.6846, "phase": 28.611}},
    "turan48": {"proved_margin": None},  # the proof does not cover current sharing
}

every_scenario = pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=() if path.stem in QUICK else pytest.mark.slow)
        for path in sorted(RELEASED.glob("*.json"))
    ],
)


def released(name, part):
    return json.loads((RELEASED / f"{name}.json").read_text())[part]


def is_numeric(value):
    if isinstance(value, list):
        return bool(value) and all(map(is_numeric, value))
    return isinstance(value, float)


def differences(now, then, tolerance=SIGNALS, place=""):
    key = place.rpartition(".")[2]
    if key in SENTENCES | NEW_IN_EACH_RUN:
        same = type(now) is type(then)
    elif key in LISTS_OF_SENTENCES:
        same = len(now) == len(then)
    elif key in MAY_RISE:
        same = now >= then
    elif is_numeric(then):
        allowed = BY_KEY.get(key, tolerance) * np.abs(then).max() + 1e-9
        same = np.shape(now) == np.shape(then) and np.abs(np.subtract(now, then)).max() <= allowed
    elif isinstance(then, dict) and isinstance(now, dict) and then.keys() <= now.keys():
        return [
            line for k in then for line in differences(now[k], then[k], tolerance, f"{place}.{k}")
        ]
    elif isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        pairs = enumerate(zip(now, then, strict=True))
        return [
            line for k, pair in pairs for line in differences(*pair, tolerance, f"{place}[{k}]")
        ]
    else:
        same = now == then
    return [] if same else [f"{place}: {now!r:.200} was {then!r:.200}"]


def test_the_comparison_sees_a_change():
    then = {"K": [[1.0, 2.0]], "verdict": "stable", "steps": [0, 5], "text": "a"}
    assert differences(then | {"K": [[1.0001, 2.0]], "text": "b", "new": 1}, then) == []
    for change in ({"K": [[1.002, 2.0]]}, {"verdict": "fragile"}, {"steps": [0]}, {"text": None}):
        assert len(differences(then | change, then)) == 1
    assert differences({"K": then["K"]}, then)


@every_scenario
def test_design(name):
    then = released(name, "design") | CORRECTED.get(name, {})
    assert differences(observed.design(name), then, SOLVER_FIGURES) == []


@every_scenario
def test_run(name, tmp_path):
    now, then = observed.run(name, tmp_path), released(name, "run")
    assert list(now["columns"]) == list(then["columns"])
    assert differences(now["columns"], then["columns"]) == []
    summary = then["summary"] | CORRECTED.get(name, {})
    assert differences(now["summary"], summary, SOLVER_FIGURES) == []


@every_scenario
def test_frames(name, tmp_path):
    assert differences(observed.frames(name, tmp_path), released(name, "frames")) == []


@every_scenario
def test_firmware(name, tmp_path, tool):
    tool("gcc")
    assert differences(observed.firmware(name, tmp_path), released(name, "firmware")) == []
