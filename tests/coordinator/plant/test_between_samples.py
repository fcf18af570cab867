"""The extremes between samples, against scipy's integration with a dense output."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import passigrid
from coordinator.plant.base import Mode
from coordinator.plant.between_samples import between_samples, between_states
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from passigrid.results.record import Record
from scenarios.builder import build
from tests.coordinator.plant.integrated import Circuit
from tests.coordinator.plant.two_converters import PARASITICS, driven, grid

SLOWLY_SAMPLED = {
    "format": 2,
    "sample_rate": "2 kHz",
    "duration": "30 ms",
    "plant": {"input_delay": 1},
    "dgu": [
        {
            "id": "a",
            "source_voltage": 20,
            "reference": 12,
            "resistance": "40 mOhm",
            "inductance": "56 uH",
            "capacitance": "120 uF",
            "load_resistance": 12,
        }
    ],
    "event": [{"time": "10 ms", "kind": "load-resistance", "unit": "a", "value": 3}],
}


def extremes_of(record):
    found = [
        between_samples(plant, start, record.read(start, stop))
        for start, stop, plant in record.history.segments()
    ]
    return np.vstack([low for low, _ in found]), np.vstack([high for _, high in found])


def test_a_filter_that_rings_once_in_a_sample_shows_its_dip(tmp_path):
    run = passigrid.simulate(passigrid.build(**SLOWLY_SAMPLED), out=tmp_path / "run")
    low, high = extremes_of(Record(run.folder))
    assert run.voltage("a").min() > 11.9
    assert (low[:, 0].min(), high[:, 1].max()) == pytest.approx((10.25, 5.85), abs=0.005)
    assert low[:, 0].argmin() == 20


def dense_extremes(data, seen):
    """Return the least and the greatest of each voltage and current, at 200 points a sample."""
    circuit, start = Circuit(data), make_plant(build(data, "test")).equilibrium()
    flow = circuit.B.T @ start.voltage / circuit.line_R * (circuit.line_L > 0)
    y = np.r_[start.voltage, start.current, start.current, 0 * start.current, flow]
    duty, values = start.duty, []
    for now in seen:
        _, current, _, _, flow = circuit.parts(y)
        current *= now["running"] | (circuit.boost & (current > 0))
        for ends in pairwise(sorted({0, circuit.T, *circuit.delay})):
            held = now, np.where(circuit.delay > ends[0], duty, now["u"])
            times = np.linspace(*ends, 200)
            solved = solve_ivp(circuit.rates, ends, y, "DOP853", times, args=held, rtol=1e-7)
            values += [
                np.r_[circuit.terminals(at, *held)[0], circuit.parts(at)[1]] for at in solved.y.T
            ]
            y = solved.y[:, -1].copy()
        duty = now["u"]
    return np.min(values, axis=0), np.max(values, axis=0)


def recorded(monkeypatch, data, steps, script=None):
    """Return the plant, and the rows and the conditions of its samples."""
    rows, advance = [], Microgrid.advance

    def recording(plant):
        signals = {"x": plant.z[:6], "u": plant.u, "z": plant.z} | plant.signals()
        rows.append({name: values.copy() for name, values in signals.items()})
        advance(plant)

    monkeypatch.setattr(Microgrid, "advance", recording)
    plant, _, seen = driven(data, steps, script)
    return plant, {name: np.array([row[name] for row in rows]) for name in rows[0]}, seen


def ringing(kind="load-power", value=400, bus=None, ramp=None, **first):
    """A small capacitor at the end of two cables, which rings twice in each sample."""
    event = {"step": 0, "kind": kind, "unit": "b", "value": value, "ramp": ramp}
    data = grid([{key: value for key, value in event.items() if value is not None}], **first)
    data["bus"][0] |= bus or {"capacitance": 1e-5}
    for line in data["line"]:
        line["inductance"] = 4e-6
    return data


CASES = {
    "constant power": (ringing(), None),
    "parasitics": (ringing(bus={"capacitance": 1e-5, "esr": 0.05}, **PARASITICS), None),
    "no capacitor": (ringing("load-resistance", 1, {"capacitance": 0}, ramp=2e-4), None),
    "diode": (ringing("load", 9, source_voltage=47), {0: {0: Mode.TRIP}}),
}


@pytest.mark.parametrize(("data", "script"), CASES.values(), ids=CASES)
def test_the_extremes_agree_with_a_dense_integration(monkeypatch, data, script):
    duty_before = make_plant(build(data, "test")).u
    plant, rows, seen = recorded(monkeypatch, data, 8, script)
    low, high = between_samples(plant, 0, rows, duty_before)
    exact_low, exact_high = dense_extremes(data, seen)
    allowed = 0.004 * (exact_high - exact_low) + 1e-4
    assert (np.abs(low.min(axis=0) - exact_low) <= allowed).all()
    assert (np.abs(high.max(axis=0) - exact_high) <= allowed).all()


def test_whole_states_give_what_their_recorded_rows_give(monkeypatch):
    data, _ = CASES["parasitics"]
    duty_before = make_plant(build(data, "test")).u
    plant, rows, _ = recorded(monkeypatch, data, 8)
    from_rows = between_samples(plant, 0, rows, duty_before)
    assert np.allclose(between_states(plant, rows["z"], rows["u"]), from_rows, atol=1e-8)
    assert from_rows.low[:, 2].min() < rows["bus"].min() - 0.5


@pytest.mark.parametrize("has_bus", [True, False])
def test_a_load_that_ramps_in_is_not_taken_for_a_step(tmp_path, has_bus):
    events = [{"step": 5, "kind": "kill", "unit": "2"}, {"step": 9, "kind": "restart", "unit": "2"}]
    data = grid(events, buck={"load_current": 20}) | {"steps": 260}
    if not has_bus:
        data |= {"bus": [], "line": [{"between": ["1", "2"], "resistance": 0.3}]}
    record = Record(passigrid.simulate(passigrid.build(**data), out=tmp_path / "r").folder)
    assert ("load_fraction" in record.columns) == has_bus
    low, _ = extremes_of(record)
    V = record.read(0, 260)["x"][:, 3]
    assert np.abs(low[9:-1, 1] - np.minimum(V[9:-1], V[10:])).max() < 0.02


def test_a_profile_that_passes_through_night_blocks_only_then(monkeypatch):
    """Its ramps follow each other, so they are one segment, which ends with the source blocked."""
    events = [{"step": 0, "kind": "available-power", "unit": "2", "value": 0, "ramp": 7 * 5e-5}]
    data = grid(events, buck={"available_power": 900, "current_limit": [0, 30]})
    plant, rows, _ = recorded(monkeypatch, data, 8)
    low, high = between_samples(plant, 0, rows)
    current = rows["x"][:, 4]
    assert current[6] > 1
    assert low[:6, 4] == pytest.approx(current[1:7], abs=0.01)
    assert low[7, 4] == high[7, 4] == 0
