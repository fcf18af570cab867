"""Grids as they are built: shared buses, droop, sources and ramps."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import passigrid
from tests.coordinator.plant.test_physics import staircase
from tests.support.built_grid import Grid, recorded
from tests.support.cases import (
    bundled,
    edited,
    entries,
    event,
    log_uniform,
    ordinary_grid,
    save,
    table,
)
from tests.support.processes import command, log
from tests.support.reference import signal

EVENTS = [
    event(3, "load-power", "common", 6000),
    event(20, "load-power", "solar", -7000) | {"ramp": 2e-3},
    event(30, "load", "small", 3) | {"measured": False},
    event(40, "load", "medium", 4) | {"ramp": 1e-3},
    event(70, "reference", "large", 381) | {"ramp": 1e-3},
    event(80, "load-resistance", "common", 12) | {"ramp": 5e-4},
]


def common(**changes):
    return bundled("common-bus-380v", **changes)


@pytest.fixture(scope="module")
def design():
    return passigrid.design(edited(common(event=EVENTS), "dgu", 1, resistance=0))


@pytest.fixture(scope="module")
def transient(design):
    return passigrid.simulate(design, steps=120)


@pytest.mark.slow
def test_a_run_starts_and_ends_at_the_power_flow(design):
    run = passigrid.simulate(design, steps=1500)
    grid, found = Grid(run.network.to_dict()), recorded(run)[:, :8]
    np.testing.assert_allclose(found[:4], [np.concatenate(grid.power_flow())] * 4, atol=1e-8)
    voltages, currents = grid.power_flow(1500)
    np.testing.assert_allclose(found[-1], [*voltages, *currents], atol=1e-6)
    run.report()
    summary = passigrid.open_run(run.folder).summary
    units = summary["units"].values()
    assert [unit["current_share"] for unit in units] == pytest.approx(currents / currents.sum())
    assert max(abs(unit["error"]) for unit in units) < 1e-6
    assert 0 <= found[:, :5].min() - summary["lowest_voltage"]["voltage"] < 1e-3  # between samples
    assert summary["beyond_certificate"] == []
    assert design.spectral_radius == pytest.approx(
        grid.radius([u.K for u in design.units.values()])
    )


def test_the_transient_matches_scipy(transient):
    exact = Grid(transient.network.to_dict()).integrate(transient.inputs())
    assert np.abs(recorded(transient) - exact).max() < 1e-5 * np.abs(exact - exact[0])[:, :8].max()


def test_the_transient_matches_ngspice(transient, tool, tmp_path):
    grid, steps = Grid(transient.network.to_dict()), len(transient.time)
    start, T, netlist = grid.equilibrium().tolist(), grid.T, ["common bus"]
    settings = np.array([grid.settings(step) for step in range(steps)])
    for i in range(5):
        netlist.append(f"C{i} bus{i} 0 {grid.C[i]} IC={start[i]}")
        for k, name in enumerate("igp"):
            netlist.append(f"V{name}{i} {name}{i} 0 {staircase(settings[:, k, i].tolist(), T)}")
        netlist.append(f"B{i} bus{i} 0 I=V(i{i})+V(g{i})*V(bus{i})+V(p{i})/max(V(bus{i}),1)")
    for i in range(3):
        netlist.append(f"Vd{i} sw{i} 0 {staircase((transient.inputs()[:, i] * 600).tolist(), T)}")
        netlist.append(f"R{i} sw{i} mid{i} {grid.R[i]}" if grid.R[i] else f"Vr{i} sw{i} mid{i} 0")
        netlist.append(f"L{i} mid{i} bus{i} {grid.L[i]} IC={start[5 + i]}")
    for k, ends in enumerate(grid.B.T):
        netlist.append(f"Rline{k} bus{ends.argmax()} tap{k} {grid.line_R[k]}")
        netlist.append(f"Lline{k} tap{k} bus{ends.argmin()} {grid.line_L[k]} IC={start[11 + k]}")
    probes = [f"v(bus{i})" for i in range(5)] + [f"i(L{i})" for i in range(3)]
    netlist += [".options reltol=1e-7", ".control", "set numdgt=12", "set wr_singlescale"]
    netlist += [f"tran {T / 100} {steps * T} 0 {T / 40} uic", f"wrdata out.txt {' '.join(probes)}"]
    (tmp_path / "grid.cir").write_text("\n".join([*netlist, "quit", ".endc", ".end", ""]))
    options = {"cwd": tmp_path, "check": True, "timeout": 200, "capture_output": True}
    subprocess.run([tool("ngspice"), "-b", "grid.cir"], **options)
    time, *columns = np.loadtxt(tmp_path / "out.txt").T
    theirs = np.column_stack([np.interp(transient.time, time, column) for column in columns])
    ours = recorded(transient)[:, :8]
    for part in (slice(5), slice(5, 8)):
        assert np.abs(ours - theirs)[:, part].max() < 1e-3 * np.abs(ours - ours[0])[:, part].max()


def test_an_agent_hears_of_a_measured_load_only_and_of_a_bus_only_its_line(transient):
    messages = {
        unit: [r["received"] for r in log(transient.folder, unit) if "received" in r]
        for unit in ("small", "medium")
    }
    assert [each["kind"] for each in messages["small"]] == ["briefing", "start", "stop"]
    assert (
        messages["medium"][2]["step"] == 60
    )  # the log has the ramp's end, and not its twenty steps
    assert messages["medium"][2]["target"]["reference"][0] == 380 - 0.5 * 4
    assert messages["small"][0]["neighbours"] == [
        {"unit": "common", "l_ij": 1 / 0.12, "l_ji": 1 / 0.12, "C": None}
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_grids_with_buses_and_droop_that_are_certified_are_stable(seed):
    rng = np.random.default_rng(seed)
    data = ordinary_grid(rng).to_dict()
    volts, data["dgu"], data["line"] = data["dgu"][0]["reference"], data["dgu"][:3], []
    for dgu in data["dgu"]:
        dgu["droop"] = volts * log_uniform(rng, 1e-4, 3e-3) * (rng.random() < 0.8)
        dgu["load_power"] *= rng.choice([-1, 1])
    data["bus"] = [
        {
            "id": name,
            "capacitance": log_uniform(rng, 1e-5, 1e-2),
            "load_resistance": volts / 5,
            "load_power": volts * rng.uniform(-5, 3),
        }
        for name in "ab"
    ]
    for pair in ("0a", "1a", "2b", "ab", "01"):
        R = log_uniform(rng, 0.02, 0.3)
        inductance = R * log_uniform(rng, 1e-6, 1e-1) * (rng.random() < 0.7)
        data["line"].append({"between": list(pair), "resistance": R, "inductance": inductance})
    design = passigrid.design(passigrid.build(**data))
    assert (design.certified, design.to_dict()["beyond_certificate"]) == (True, [])
    true = Grid(design.network.to_dict()).radius([unit.K for unit in design.units.values()])
    assert design.spectral_radius == pytest.approx(true, abs=1e-6)
    assert true < 1


def test_constant_power_on_a_load_bus_is_outside_the_certificate_and_can_be_unstable(cli, tmp_path):
    data = common(event=[]).to_dict()
    data["bus"][1] |= {"load_power": 8000, "capacitance": 2e-5}
    data["line"][3]["inductance"] = 1e-3
    result = cli("design", save(passigrid.build(**data), tmp_path), "--json")
    found = json.loads(result.out)
    assert (result.code, found["certified"], found["stable"]) == (1, True, False)
    assert found["beyond_certificate"] == ["constant power on a bus with no converter"]
    assert found["nominal_spectral_radius"] < 1


@pytest.mark.parametrize("policy", ["isolate", "hold", "trip"])
def test_the_others_take_up_a_lost_share_and_give_it_back(policy):
    faults = [event(10, "kill", "small"), event(1200, "restart", "small")]
    run = passigrid.simulate(common(event=faults, on_loss=policy, steps=3200))
    data, currents = run.network.to_dict(), run.states()[:, 1::3]
    if policy != "hold":
        alone = data | {"dgu": data["dgu"][:2], "line": data["line"][:2] + data["line"][3:]}
        np.testing.assert_allclose(currents[1199], [*Grid(alone).power_flow()[1], 0], atol=1e-4)
    np.testing.assert_allclose(currents[-1], currents[0], atol=1e-4)
    assert np.abs(np.diff(currents[1199:], axis=0)).max() < 0.1


@pytest.mark.slow
def test_a_bus_that_loses_its_last_converter_is_de_energised_and_comes_back(tmp_path, cli):
    """Over the wire, with every change that can touch a bus."""
    changes = [event(5, "load", "solar", 4), event(50, "open", between=["solar", "common"])]
    changes += [event(100, "close", between=["common", "solar"])]
    changes += [event(400, "remove", "small"), event(420, "add", "small"), *EVENTS]
    network = common(event=changes, steps=900)
    result = command("run", save(network, tmp_path), "--out", tmp_path / "run")
    assert result.returncode == 0, result.stderr
    run = passigrid.open_run(tmp_path / "run")
    switched = [(e["kind"], e["step"]) for e in entries(run, "bus-dark", "bus-fed")]
    assert switched == [("bus-dark", 50), ("bus-fed", 100)]
    assert np.ptp(run.voltage("solar")[50:101]) == 0
    assert run.voltage("solar")[-1] > run.voltage("common")[-1] + 1
    assert np.array_equal(table(passigrid.simulate(network)), table(run))
    assert cli("audit", run.folder).code == cli("export", run.folder, "--to", "out.csv").code == 0
    header, *_, last = Path("out.csv").read_text().splitlines()
    assert header.endswith("d_small,V_common,V_solar")
    assert float(last.split(",")[-1]) == run.voltage("solar")[-1]
    assert "lowest voltage" in (run.folder / "report.html").read_text().lower()


def test_a_de_energised_bus_is_no_part_of_the_radius():
    run = passigrid.simulate(common(event=[event(5, "open", between=["solar", "common"])], steps=9))
    assert run.summary["spectral_radius"] < 0.999


def test_one_ramp_can_follow_another_or_cut_it_short():
    ramps = [(0, 381, 5e-4), (10, 380, 5e-4), (15, 382, 1e-4)]
    events = [event(k, "reference", "large", V) | {"ramp": t} for k, V, t in ramps]
    run = passigrid.simulate(common(event=events, steps=20))
    expected = np.interp(range(20), [0, 10, 15, 17], [380, 381, 380.5, 382])
    np.testing.assert_allclose(signal(run, "reference")[:, 0], expected)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (
            lambda: edited(common(), "bus", 1, load_power=2e5),
            r"\(id solar\): the grid has no power",
        ),
        (lambda: edited(common(), "bus", 0, load_current=5e3), "cannot carry the load of this bus"),
        (lambda: edited(common(), "line", 3, closed=False), "no closed line joins this bus"),
        (lambda: edited(common(), "bus", 0, id="large"), "duplicate"),
        (lambda: edited(common(), "bus", 0, load_power=5e4), "within their current_limit"),
        (lambda: edited(common(), "dgu", 0, duty_limits=[0.1, 0.5]), "outside its limits"),
        (lambda: edited(common(), "dgu", 0, duty_limits=[0.9, 0.1]), "a low and a high"),
        (lambda: edited(common(), "dgu", 0, droop=-1), "must not be negative"),
        (lambda: common(event=[event(1, "kill", "solar")]), "takes only load events"),
        (lambda: common(event=[event(1, "kill", "small") | {"ramp": 1}]), "takes no ramp"),
        (lambda: common(event=[EVENTS[0] | {"measured": False}]), "only a load or disturbance"),
    ],
    ids=range(11),
)
def test_a_grid_that_cannot_start_is_refused_by_name(make, reason):
    with pytest.raises(passigrid.ScenarioError, match=reason):
        make()


def test_the_power_flow_is_found_up_to_its_nose():
    """Through 1 Ohm in all from 100 V, the most is 2.5 kW, at 50 V."""

    def voltage(power):
        dgu = {"id": 1, "resistance": 0, "inductance": 1e-3, "capacitance": 1e-3, "droop": 0.6}
        network = passigrid.build(
            sample_time=1e-5,
            dgu=[dgu | {"source_voltage": 200, "reference": 100}],
            bus=[{"id": "far", "capacitance": 1, "load_power": power}],
            line=[{"between": [1, "far"], "resistance": 0.4}],
        )
        return passigrid.simulate(network, steps=1).voltage("far")[0]

    assert voltage(2499) == pytest.approx(51)
    with pytest.raises(passigrid.ScenarioError, match="no power flow"):
        voltage(2501)
