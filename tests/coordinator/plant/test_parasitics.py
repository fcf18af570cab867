"""ESR, sensor lag, extra delay and buses with no capacitance, against other ways to solve them."""

import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pytest

import passigrid
from coordinator.integration import discretisation
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.linear import StateSpace
from passigrid.analysis.linear_loop import PrimaryLoop
from passigrid.analysis.stability import spectral_radius
from passigrid.results.record import Record
from tests.coordinator.plant.integrated import Circuit, conditions
from tests.support.cases import event, save

T = 1e-4
DGU = {"resistance": 0.1, "inductance": 1.8e-3, "capacitance": 2.2e-3, "source_voltage": 100}
GAIN = np.array([[-0.012, -0.03, -0.0008, -0.1]])
PARASITICS = {"esr": 0.03, "sensor_lag": 4e-5, "extra_delay": 2.5e-5}


def grid(events=(), bus=None, first=PARASITICS, **top):
    second = {"esr": 0.05, "extra_delay": 6e-5, "load_resistance": 20} if first else {}
    return {
        "format": 2,
        "sample_time": T,
        "steps": 60,
        "plant": {"input_delay": 1},
        "dgu": [
            DGU | {"id": "1", "reference": 48, "droop": 0.2, "load_current": 2} | first,
            DGU | {"id": "2", "reference": 47.5, "droop": 0.1} | second,
        ],
        "bus": [{"id": "b"} | ({"capacitance": 1e-3, "esr": 0.06} if bus is None else bus)],
        "line": [
            {"between": ["1", "b"], "resistance": 0.2, "inductance": 1e-4},
            {"between": ["2", "b"], "resistance": 0.3},
            {"between": ["1", "2"], "resistance": 0.5},
        ],
        "event": list(events),
    } | top


def simulated(data, folder=None):
    network = passigrid.build(**data)
    gains = {dgu["id"]: GAIN for dgu in data["dgu"]}
    return passigrid.simulate(passigrid.design(network, gains=gains), out=folder)


def error_of(data, monkeypatch, folder):
    """Of a run against that circuit under the same switches and inputs, over the transient."""
    steps, advance = [], Microgrid.advance

    def noting(self):
        steps.append(conditions(self))
        advance(self)

    monkeypatch.setattr(Microgrid, "advance", noting)
    run = simulated(data, folder)
    rows, start = (
        Record(folder).read(0, data["steps"]),
        make_plant(run.network._scenario).equilibrium(),
    )
    x = rows["x"]
    found = np.hstack(
        [x[:, ::3], rows["bus"], x[:, 1::3], x[:, 2::3], rows.get("sensed", x[:, :0])]
    )
    exact = Circuit(data).follow(start, steps[: data["steps"]])
    return np.abs(found - exact).max() / np.abs(exact - exact[0]).max(), run


def ramp(step, kind, unit, value, steps):
    return event(step, kind, unit, value) | {"ramp": steps * T}


LINEAR = [
    event(3, "load", "1", 8),
    event(9, "load-resistance", "b", 5),
    event(20, "reference", "2", 48),
]
POWER = [event(0, "load-power", "b", 300), event(5, "load-power", "1", -200)]
POWER += [event(40, "load-power", "b", 700)]
RAMPS = [ramp(2, "load-resistance", "b", 3, 45), ramp(20, "load-resistance", "2", 4, 30)]
CASES = {
    "linear": (grid(LINEAR), 1e-9),
    "constant power": (grid(POWER), 1e-6),
    "resistors that ramp": (grid(RAMPS), 1e-6),
    "resistors that ramp, with no parasitics": (grid(RAMPS, {"capacitance": 1e-3}, {}), 1e-6),
    "no capacitance": (grid(LINEAR, {}), 1e-9),
    "constant power with no capacitance": (grid(POWER, {}), 1e-5),
    "a ramp with no capacitance": (grid(RAMPS[:1], {}), 1e-9),
}


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_a_run_matches_an_integration(case, sparse, monkeypatch, tmp_path):
    if sparse:
        monkeypatch.setattr(discretisation, "DENSE_UP_TO", 0)
    data, most = CASES[case]
    assert error_of(data, monkeypatch, tmp_path / "run")[0] < most


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["isolate", "trip", "hold"])
def test_so_does_a_loss_and_a_soft_start(policy, monkeypatch, tmp_path):
    events = [event(5, "kill", "1"), ramp(8, "load", "1", 4, 20), event(15, "restart", "1")]
    data = grid(events, first=PARASITICS | {"load_power": 50}, on_loss=policy, ramp_steps=30)
    data["steps"] = 480 if policy == "isolate" else 90
    error, run = error_of(data, monkeypatch, tmp_path / "run")
    assert error < 1e-6
    assert ("attached" in [e["kind"] for e in run.summary["events"]]) == (policy == "isolate")


def test_the_agent_answers_to_the_terminal_voltage_and_the_lagged_current(tmp_path):
    simulated(grid(LINEAR[1:2]), tmp_path / "run")
    record = Record(tmp_path / "run")
    rows = record.read(0, 60)
    seen, d = np.diff(record.sensed(rows, 0), axis=0), np.diff(rows["command"][:, 0])
    assert d[1:] == pytest.approx(np.column_stack([seen[1:], d[:-1]]) @ GAIN[0], abs=1e-12)
    assert np.abs(rows["sensed"][:, 0] - rows["x"][:, 1]).max() > 0.01


def junction(inductances, events=(), **bus):
    data = grid(events, bus)
    for line, L in zip(data["line"], inductances, strict=False):
        line["inductance"] = L
    return data


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("inductances", [(1e-4, 3e-4), (1e-4, 0.0), (0.0, 0.0)])
def test_a_junction_of_two_lines_is_one_line(inductances, sparse, monkeypatch):
    events = [event(3, "load", "1", 8), event(30, "kill", "2")]
    whole = grid(events) | {"bus": []}
    whole["line"][:2] = [{"between": ["1", "2"], "resistance": 0.5, "inductance": sum(inductances)}]
    expected = simulated(whole)
    if sparse:
        monkeypatch.setattr(discretisation, "DENSE_UP_TO", 0)
    run = simulated(junction(inductances, events))
    assert run.states() == pytest.approx(expected.states(), abs=1e-8)
    assert run.voltage("b")[31:] == pytest.approx(run.voltage("1")[31:])
    gains = dict.fromkeys((0, 1), StateSpace.static(GAIN))
    radii = [spectral_radius(make_plant(k.network._scenario), gains).value for k in (run, expected)]
    assert radii[0] == pytest.approx(radii[1], abs=1e-9)


def test_a_bus_with_no_capacitance_is_de_energised_and_comes_back():
    cuts = [
        event(k, kind, between=[i, "b"]) for k, kind in ((5, "open"), (9, "close")) for i in "12"
    ]
    data = junction((1e-4, 3e-4), cuts, load_resistance=10, load_current=1)
    run = simulated(data | {"ramp_steps": 20, "steps": 600})
    V = run.voltage("b")
    assert V[5:9] == pytest.approx(0, abs=1e-9)
    assert V[-1] == pytest.approx(V[0], abs=1e-3)


def test_power_that_comes_to_outweigh_such_a_buss_resistor_is_unstable():
    data = junction((1e-6, 3e-6), [event(5, "load-power", "b", 130)], load_resistance=20)
    design = passigrid.design(passigrid.build(**data), gains=dict.fromkeys("12", GAIN))
    assert design.to_dict()["verdict"] == "unstable"


def test_constant_power_behind_inductors_alone_is_refused_or_ends_the_run():
    with pytest.raises(passigrid.ScenarioError, match="capacitance: is needed here"):
        passigrid.build(**junction((1e-4, 3e-4), load_power=100))
    run = simulated(junction((1e-4, 0.0), [event(5, "kill", "2")], load_power=100))
    assert run.summary["reason"].startswith("at 600 µs, bus b collapsed: it has no capacitance")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (grid(first={"extra_delay": T}), "extra_delay: must be under one step"),
        (junction((1e-4, 3e-4), load_power=130, load_resistance=20), "capacitance: is needed"),
        (grid(bus={"esr": 0.1}), "esr: is that of a capacitor"),
        (grid(line=[{"between": ["1", "b"], "resistance": "0 mOhm"}]), "real cable or busbar"),
    ],
)
def test_what_cannot_be_simulated_is_refused(data, message):
    with pytest.raises(passigrid.ScenarioError, match=message):
        passigrid.build(**data)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bus", [{"capacitance": 1e-3, "esr": 0.06}, {}])
def test_the_linear_loop_follows_the_plant(bus, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(discretisation, "DENSE_UP_TO", 0)
    plant = make_plant(passigrid.build(**grid(bus=bus | {"load_power": 600}))._scenario)
    gains = dict.fromkeys((0, 1), StateSpace.static(GAIN))
    loop, start, z, duty = (
        PrimaryLoop(plant, gains),
        plant.measure()[0],
        plant.z.copy(),
        plant.u.copy(),
    )
    state, waiting, kick = np.zeros(loop.size), np.zeros(2), np.array([1e-4, -2e-4])
    for _ in range(40):
        x = (plant.measure()[0] - start).reshape(2, 3)
        plant.u[:], waiting = duty + waiting + kick, np.column_stack([x, waiting]) @ GAIN[0]
        plant.advance()
        state = loop.step(state, kick)
    plant.measure()
    assert state == pytest.approx(np.r_[plant.z - z, waiting], rel=1e-4, abs=1e-7)
    radius = spectral_radius(plant, gains).value
    assert spectral_radius(plant, gains, 0).value == pytest.approx(radius, abs=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_agrees(tmp_path):
    """With a junction of three inductive lines, which the integration above cannot solve."""
    data = junction((1e-4, 3e-4), [event(3, "load-power", "1", 500)])
    data["bus"].append({"id": "c", "capacitance": 1e-3, "esr": 0.06, "load_resistance": 6})
    data["line"].append({"between": ["b", "c"], "resistance": 0.1, "inductance": 5e-5})
    run = simulated(data, tmp_path / "run")

    def stairs(values, delay=0.0):
        jumps = enumerate(pairwise(values.tolist()), 1)
        points = (f"{k * T + delay - 1e-9} {a} {k * T + delay} {b}" for k, (a, b) in jumps)
        return f"PWL(0 {values[0]} {' '.join(points)})"

    text = ["grid", f"Vp p 0 {stairs(500.0 * (np.arange(60) >= 3))}", "Bp n1 0 I=V(p)/max(V(n1),1)"]
    text += ["Iload n1 0 2", "R2 n2 0 20", "Rc nc 0 6", "Bm i 0 V=I(V1)", "Rm i m 1", "Cm m 0 4e-5"]
    for dgu, duty in zip(data["dgu"], run.inputs().T, strict=True):
        k = dgu["id"]
        text += [f"V{k} 0 e{k} {stairs(-100 * duty, dgu['extra_delay'])}"]
        text += [f"Rf{k} e{k} f{k} 0.1", f"Lf{k} f{k} n{k} 1.8m"]
    for node in (*data["dgu"], data["bus"][1]):
        k = node["id"]
        text += [f"Re{k} n{k} c{k} {node['esr']}", f"C{k} c{k} 0 {node['capacitance']}"]
    for k, line in enumerate(data["line"]):
        (a, b), L = line["between"], line.get("inductance", 0)
        text += [f"Rl{k} n{a} l{k} {line['resistance']}", f"Ll{k} l{k} n{b} {L}"]
    text += [".options reltol=1e-7 method=gear", ".control", f"tran 0.1u {59 * T} 0 0.1u"]
    text += ["wrdata out V(n1) V(n2) V(nb) V(nc) V(m)", "quit", ".endc", ".end"]
    (tmp_path / "grid.cir").write_text("\n".join(text))
    subprocess.run(
        ["ngspice", "-b", "grid.cir"], cwd=tmp_path, capture_output=True, timeout=60, check=True
    )
    time, *_ = out = np.loadtxt(tmp_path / "out").T
    spice = np.array([np.interp(np.arange(60) * T, time, each) for each in out[1::2]])
    sensed = Record(tmp_path / "run").read(0, 60)["sensed"][:, 0]
    found = np.array([*(run.voltage(k) for k in "12bc"), sensed])
    assert (np.abs(found - spice).max(axis=1) < 1e-4 * np.ptp(spice, axis=1)).all()


@pytest.mark.slow
def test_the_wire_gives_the_same_run_and_passes_the_audit(cli, tmp_path):
    events = [ramp(0, "load-power", "1", 2000, 400), ramp(2, "load", "1", 4, 60)]
    events += [event(10, "load-power", "1", 0), event(20, "kill", "1"), event(40, "restart", "1")]
    data = grid(events, on_loss="trip", steps=120)
    data["plant"] |= {"current_noise": 0.01}
    network, wire = passigrid.build(**data), tmp_path / "wire"
    assert cli("run", save(network, tmp_path), "--out", wire).code == 0
    assert cli("audit", wire).code == 0
    passigrid.simulate(network, out=tmp_path / "memory")
    rows = [(tmp_path / name / "trajectory.bin").read_bytes() for name in ("wire", "memory")]
    assert rows[0] == rows[1]
