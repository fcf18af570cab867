"""Solar, a battery and a rectifier hand the bus to each other by its voltage alone."""

import numpy as np
import pytest

import passigrid
from tests.coordinator.site.solar_site import DAY, DAY_STEPS, LOAD, R, simulate_day, site
from tests.passigrid.firmware.compiled import compile_run
from tests.passigrid.running.test_fast import both
from tests.support.cases import save
from tests.support.processes import command

pytestmark = pytest.mark.slow
UNITS = "solar", "battery", "rectifier"


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """The day, with a process for each agent."""
    folder = tmp_path_factory.mktemp("day")
    done = command(
        "run", save(passigrid.build(**site(DAY, DAY_STEPS)), folder), "--out", folder / "r"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return passigrid.open_run(folder / "r")


def table(run):
    voltages = [run.voltage(unit) for unit in UNITS]
    return np.column_stack([*voltages, *map(run.current, UNITS), run.voltage("load")])


def test_each_unit_takes_its_turn(day):
    V, solar, battery, rectifier = table(day)[[99, 799, 1499, 2299, 2999, -1]][:, [0, 3, 4, 5]].T
    from_panel = (V + R * solar) * solar
    assert from_panel[[0, 1, 3, 4, 5]] == pytest.approx([600, 1800, 0, 0, 1800], abs=0.5)
    assert from_panel[2] == pytest.approx(LOAD, rel=0.02)
    assert np.sign(battery.round(2)).tolist() == [1, -1, 0, 1, 0, -1]
    assert np.sign(rectifier.round(2)).tolist() == [0, 0, 0, 0, 1, 0]
    assert min(day.current("solar").min(), day.current("rectifier").min()) == 0


def test_the_firmware_in_an_independent_plant_does_the_same(day, tool, tmp_path):
    tool("gcc")
    rows = table(day)
    start = rows[0, [0, 1, 2, 6]], rows[0, 3:6], day.inputs()[0]
    errors = np.abs(simulate_day(compile_run(day, tmp_path), *start) - rows).max(axis=0)
    assert errors[[0, 1, 2, 6]].max() < 0.002
    assert errors[3:6].max() < 0.02


def test_it_is_the_same_in_one_process_and_compiled(day, tmp_path):
    in_process = passigrid.simulate(day.network, out=tmp_path / "run")
    rows = [(run.folder / "trajectory.bin").read_bytes() for run in (day, in_process)]
    assert rows[0] == rows[1]
    line = both(day.network)
    assert line["steps"] > 0.7 * DAY_STEPS
