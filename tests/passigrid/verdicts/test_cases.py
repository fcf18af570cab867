"""Small grids that once got a wrong verdict, each for a kind."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import passigrid
from passigrid.results.live.server import Watched
from tests.passigrid.results.live.growing import state
from tests.support.built_grid import Grid
from tests.support.cases import event, save

RINGING = Path(__file__).parents[2] / "data/verdicts/ringing"
CORNERS_ONLY = [-0.00578, -0.00109, -0.00422, 0.44404]  # a released default
KEYS = "resistance", "inductance", "capacitance", "source_voltage", "reference"


def dgu(*numbers, **more):
    return {"id": 1, **dict(zip(KEYS, numbers, strict=True)), **more}


def grid(dgus, *events, steps=3000, **more):
    keys = {"format": 2, "sample_time": 1e-4, "plant": {"input_delay": 1}} | more
    return passigrid.build(steps=steps, dgu=dgus, event=list(events), **keys)


def feeder(*events, reference=48, line=(0.1, 2e-4), bus=(), own=(), **more):
    lines = [{"between": [1, "b"], "resistance": line[0], "inductance": line[1]}]
    buses = [{"id": "b", "capacitance": 1e-3, **dict(bus)}]
    unit = dgu(0.1, 1.8e-3, 2.2e-3, 100, reference, **dict(own))
    return grid([unit], *events, bus=buses, line=lines, **more)


def ramp(step, kind, unit, value, seconds):
    return event(step, kind, unit, value) | {"ramp": seconds}


def true_radius(design, **bus):
    data = design.network.to_dict() | {"event": []}
    data["bus"] = [{"id": "b", "capacitance": 1e-3, **bus}]
    return Grid(data).radius([unit.K for unit in design.units.values()])


def latching(watts=240, **more):
    unit = dgu(0.24, 3.6e-3, 1.3e-4, 109, 48, load_power=48, current_limit=6.25)
    return grid([unit], event(100, "load-power", 1, watts), **more)


@pytest.mark.slow
def test_no_power_flow_is_one_word_everywhere(cli, tmp_path):
    path = save(feeder(event(100, "load-power", "b", 8000), bus={"load_power": 100}), tmp_path)
    designed, ran = cli("design", path, "--json"), cli("run", path, "--in-process", "--out", "run")
    results = json.loads(designed.out), json.loads(Path("run/summary.json").read_text())
    assert (designed.code, ran.code) == (1, 1)
    assert [(r["verdict"], r["stable"]) for r in results] == [("no-operating-point", False)] * 2
    live = state(Watched(tmp_path / "run"))["verdict"]["headline"]
    for text in (designed.err, ran.out, Path("run/report.html").read_text("utf-8"), live):
        assert "Verdict: no-operating-point." in text


def test_a_ramp_that_is_cut_short_is_judged_where_it_stops():
    events = ramp(100, "load-power", "b", 2000, 1.0), ramp(1100, "load-power", "b", 100, 0.1)
    design = passigrid.design(feeder(*events, bus={"load_power": 100}, steps=2200))
    worst = {"step": 1100, "spectral_radius": pytest.approx(true_radius(design, load_power=290))}
    assert true_radius(design, load_power=2000) > 1
    for result in (design.to_dict(), passigrid.simulate(design).summary):
        assert (result["verdict"], result["least_stable_point"]) == ("stable", worst)


@pytest.mark.parametrize("steps", [250, 12000])
def test_a_ramp_under_way_is_judged_where_it_is(steps):
    events = ramp(100, "load-power", "b", 100, 1.0), event(200, "load-resistance", "b", "open")
    network = feeder(*events, bus={"load_power": 1200, "load_resistance": 2}, steps=steps)
    design = passigrid.design(network, gains={1: [-2.0208, -0.2508, -0.6388, -0.8831]})
    radius = true_radius(design, load_power=1189)
    assert radius > 1 > true_radius(design, load_power=100)
    for result in (design.to_dict(), passigrid.simulate(design, steps=250).summary):
        assert result["least_stable_point"] == {
            "step": 200,
            "spectral_radius": pytest.approx(radius),
        }
        assert result["verdict"] == "unstable"


def test_a_lowered_reference_is_no_collapse():
    lowering = ramp(100, "reference", 1, 24, 0.1)
    run = passigrid.simulate(
        passigrid.design(feeder(lowering, line=(0.1, 0), bus={"load_resistance": 10}))
    )
    assert (run.verdict, run.voltage("b")[-1]) == ("stable", pytest.approx(24 / 1.01))


@pytest.mark.parametrize(("first", "watts"), [(18, 500), (12, 400)])
def test_a_precharge_settles_at_the_upper_solution(cli, tmp_path, first, watts):
    events = ramp(100, "reference", 1, 48, 0.1), ramp(1200, "load-power", "b", watts, 0.01)
    loads = {"load_power": 10, "load_resistance": 100}
    network = feeder(*events, reference=first, line=(1.0, 0), bus=loads)
    upper = np.roots([1.01, -48, watts]).max()
    result, run = cli("design", save(network, tmp_path)), passigrid.simulate(network)
    assert (result.code, run.verdict, run.voltage("b")[-1]) == (0, "stable", pytest.approx(upper))
    assert "settles under low_voltage." in result.out
    assert f"the lowest bus settles at {upper:.1f} V" in result.out


@pytest.mark.parametrize("steps", [3000, 200, 101])
def test_a_bus_that_latches_is_collapsed_however_soon_the_run_ends(steps):
    summary = passigrid.simulate(latching(steps=steps)).summary
    assert (summary["status"] == "completed") == (steps < 3000)
    claims = summary["verdict"], summary["stable"], summary["common_lyapunov_function"]
    assert claims == ("collapsed", False, False)


@pytest.mark.parametrize(("watts", "verdict"), [(240, "fragile"), (70, "stable")])
def test_design_warns_of_a_dip_past_the_limit(cli, tmp_path, watts, verdict):
    result = cli("design", save(latching(watts), tmp_path))
    assert (result.code, result.out.startswith(f"Verdict: {verdict}.")) == (0, True)
    warning = "Warning: The dip at 10 ms takes constant power past the current limit."
    assert (warning in result.out) == (verdict == "fragile")


@pytest.mark.parametrize("with_gains", [True, False])
def test_a_released_run_that_rings_gets_its_verdict_when_it_is_opened(tmp_path, with_gains):
    """That release's limiter held a load of 3 A, under a limit of 5 A, in a swing to 31 A."""
    folder = Path(shutil.copytree(RINGING, tmp_path / "run"))
    written = json.loads((folder / "summary.json").read_text())
    assert written["stable"] and written["common_lyapunov_function"]
    if not with_gains:
        shutil.rmtree(folder / "agents")
    summary = passigrid.open_run(folder).summary
    claims = summary["verdict"], summary["stable"], summary["common_lyapunov_function"]
    assert claims == ("oscillating", False, False)
    assert state(Watched(folder))["verdict"]["word"] == "oscillating"


def test_a_load_under_the_limit_settles_or_the_limit_is_refused():
    slow = dgu(0.02, 1e-4, 3.65e-4, 40, 24, load_current=0.5, current_limit=5)
    step = event(100, "load", 1, 3) | {"measured": False}
    fast = [dgu(0.04, 1.65e-5, 1.222e-4, 40, 12, current_limit=3) | {"id": i} for i in (1, 2, 3)]
    fast = [unit | {"load_resistance": R} for unit, R in zip(fast, (1000, 10, 1000), strict=True)]
    lines = [{"between": [i, 2], "resistance": 0.05} for i in (1, 3)]
    for network in (
        grid([slow], step, plant={"input_delay": 3}),
        grid(fast, event(100, "load-resistance", 2, 5), line=lines),
    ):
        design = passigrid.design(network)
        if design.verdict == "infeasible":
            assert {unit["cause"] for unit in design.to_dict()["units"].values()} == {"limiter"}
        else:
            run = passigrid.simulate(design)
            assert (
                run.verdict == "stable" and np.ptp(run.states()[-200:, 1::3], axis=0).max() < 1e-3
            )


@pytest.mark.slow
def test_a_store_that_charges_for_minutes_has_not_collapsed():
    store = {"capacitance": 200.0}
    network = feeder(
        event(10, "reference", 1, 48), reference=30, bus=store, own={"current_limit": 10}, steps=50
    )
    run = passigrid.simulate(network)
    assert (run.verdict, run.voltage("b")[-1]) == ("stable", pytest.approx(30, abs=0.01))


def test_design_does_not_pass_over_a_short_circuit_that_the_run_calls_a_collapse():
    short = event(10, "load-resistance", "b", 0.5)
    design = passigrid.design(feeder(short, own={"current_limit": 10}, steps=1500))
    assert (design.verdict, passigrid.simulate(design).verdict) == ("fragile", "collapsed")
    assert passigrid.simulate(design, steps=12).verdict == "collapsed"


def test_a_current_that_only_a_negative_voltage_would_balance_has_no_operating_point():
    parts = {"own": {"current_limit": 10}, "bus": {"load_resistance": 20}, "steps": 12}
    design = passigrid.design(feeder(event(10, "load", "b", 10.2), **parts))
    assert design.verdict == passigrid.simulate(design).verdict == "no-operating-point"


def test_twelve_bit_noise_never_drives_the_duty_cycle_to_a_rail():
    plant = {"input_delay": 1, "voltage_noise": 0.03, "current_noise": 0.018}
    unit = dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, load_power=300)
    run = passigrid.simulate(grid([unit], sample_time=2e-5, plant=plant, steps=5000))
    assert run.verdict == "stable" and 0 < run.inputs().min() < run.inputs().max() < 1


def test_noise_at_the_rails_is_no_oscillation():
    plant = {"input_delay": 1, "voltage_noise": 1.5}
    network = grid([dgu(0.1, 1.8e-3, 2.2e-3, 100, 48)], plant=plant)
    run = passigrid.simulate(passigrid.design(network, gains={1: [-0.5, -0.2, -0.05, -0.9]}))
    assert run.verdict == "stable" and np.isin(run.inputs(), [0, 1]).mean() > 0.3


def test_a_ring_that_takes_a_minute_to_decay_is_no_oscillation():
    """With almost no feedback, the filter keeps its own damping, R / 2L = 0.05 a second."""
    unit = dgu(2e-4, 2e-3, 2e-3, 100, 48, current_limit=500)
    design = passigrid.design(grid([unit], event(5, "load", 1, 10)), gains={1: [0, 0, -1e-9]})
    run = passigrid.simulate(design, allow_uncertified=True)
    assert np.ptp(run.voltage(1)[-200:]) > 15
    assert run.summary["stable"]


@pytest.mark.slow
def test_tolerance_is_not_offered_between_the_corners(cli, tmp_path):
    unit = dgu(0.002, 1.65e-5, 5.3e-5, 40, 12, load_power=5)
    network = grid([unit], design={"tolerance": 0.2})
    Path("gains.json").write_text(json.dumps({"1": CORNERS_ONLY}))
    result = cli("design", save(network, tmp_path), "--gains", "gains.json", "--json")
    found = json.loads(result.out)
    example = found["units"]["1"]["tolerance"]["counter_example"]
    assert (found["certified"], found["verdict"]) == (True, "fragile")
    assert all("Only the corners of the tolerance pass" in t for t in (result.err, found["scope"]))
    built = unit | {key: unit[key] * example[key] for key in KEYS[1:4]}
    assert passigrid.design(grid([built]), gains={1: CORNERS_ONLY}).spectral_radius > 1


@pytest.mark.slow
def test_a_tolerance_that_is_proved_is_said_to_be(cli, tmp_path):
    network = grid([dgu(0.1, 1.8e-3, 2.2e-3, 100, 48)], design={"tolerance": 0.2})
    out = cli("design", save(network, tmp_path)).out
    assert "proved for the whole tolerance" in out and "corners" not in out


@pytest.mark.slow
def test_the_ring_of_a_large_bus_capacitor_is_named(cli, tmp_path):
    units = [dgu(0.01, 7e-4, 8e-4, 1200, 700, droop=0.08) | {"id": i} for i in (1, 2)]
    bank = {"id": "bank", "capacitance": 0.06, "load_resistance": 20}
    lines = [{"between": [i, "bank"], "resistance": R} for i, R in ((1, 0.0015), (2, 0.001))]
    network = grid(
        units, event(1, "load", "bank", 100), sample_time=1 / 16e3, bus=[bank], line=lines
    )
    run = passigrid.simulate(network)
    run.report()
    modes = passigrid.open_run(run.folder).summary["modes"]
    mode = next(m for m in (modes["least_damped"], modes["slowest"]) if m["units"][0] == "bank")
    slopes = np.sign(np.diff(run.voltage("bank")[200:]))
    half_period = np.diff(np.flatnonzero(np.diff(slopes)))[:4].mean() / 16e3
    assert mode["frequency"] == pytest.approx(0.5 / half_period, rel=0.02)
    assert f"{mode['frequency']:.3g} Hz, damping" in run.report().read_text("utf-8")


def test_design_judges_the_networks_that_later_lines_make():
    """The second line is beyond the lone units' capacities, so they are designed again."""
    units = [dgu(0.2, 1.8e-3, 2.2e-3, 80, 48) | {"id": i} for i in (1, 2, 3)]
    lines = [
        {"between": [i, 3], "resistance": R, "closed": False} for i, R in ((1, 0.5), (2, 0.004))
    ]
    events = event(10, "close", between=[1, 3]), event(20, "close", between=[2, 3])
    design = passigrid.design(
        grid(units, *events, event(30, "open", between=[2, 3]), line=lines, steps=40)
    )
    found, run = design.to_dict(), passigrid.simulate(design).summary
    assert "designed again" in run["events"][1]["text"]
    assert found["steps_checked"] == [0, 10, 20, 30, 39] == run["steps_checked"]
    assert found["least_stable_point"] == pytest.approx(run["least_stable_point"])
    assert found["least_stable_point"]["step"] == 20


@pytest.mark.parametrize("policy", ["isolate", "hold", "trip"])
def test_design_judges_the_network_that_a_loss_leaves(policy):
    units = [
        dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, current_limit=10, droop=0.2) | {"id": i} for i in (1, 2)
    ]
    lines = [{"between": [i, "b"], "resistance": 0.1} for i in (1, 2)]
    bus = [{"id": "b", "capacitance": 1e-3, "load_current": 15}]
    events = event(50, "kill", 2), event(60, "restart", 2)
    design = passigrid.design(grid(units, *events, bus=bus, line=lines, on_loss=policy, steps=70))
    expected = [] if policy == "hold" else [("no-operating-point", 50)]
    for result in (design.to_dict(), passigrid.simulate(design).summary):
        assert [(each["verdict"], each["step"]) for each in result["findings"]] == expected


def test_a_change_that_would_be_refused_is_a_warning():
    design = passigrid.design(passigrid.load("six-dgu-plug-and-play"))
    (refusal,) = (e for e in passigrid.simulate(design).summary["events"] if e["kind"] == "refused")
    (warning,) = design.to_dict()["warnings"]
    assert warning.startswith(f"At {refusal['step'] / 100:g} ms: refused to close line 2-5")
    assert design.verdict == "stable"


@pytest.mark.parametrize(
    ("own", "bus", "volts"),
    [
        ({"current_limit": 10}, {"load_resistance": 4}, 40),
        ({"current_limit": 10}, {"load_resistance": 8, "load_current": -17}, 56),
        ({"duty_limits": [0, 0.5]}, {"load_resistance": 1.8}, 45),
    ],
)
def test_a_point_at_a_limit_decays_as_its_radius_says(own, bus, volts):
    kinds = {"load_resistance": "load-resistance", "load_current": "load"}
    events = [event(10, kinds[key], "b", value) for key, value in bus.items()]
    run = passigrid.simulate(passigrid.design(feeder(*events, own=own, steps=4000)))
    error, summary = np.abs(run.voltage("b") - volts), run.summary
    assert summary["verdict"] == "limited" and error[-1] < 1e-5
    first, last = (np.flatnonzero(error > size)[-1] for size in (1e-1, 1e-5))
    assert np.log(summary["spectral_radius"]) == pytest.approx(
        np.log(1e-4) / (last - first), rel=0.1
    )


def test_a_point_that_only_feedback_could_hold_is_unstable_at_a_duty_limit():
    def verdict(most):
        unit = dgu(0.05, 1.8e-3, 2.2e-3, 100, 48, duty_limits=[0, most])
        return passigrid.design(grid([unit], ramp(10, "load-power", 1, 600, 0.1))).verdict

    assert (verdict(0.49), verdict(0.483)) == ("stable", "unstable")


@pytest.mark.parametrize("key", ["esr", "sensor_lag", "extra_delay"])
def test_a_flaw_is_outside_the_certificate(key):
    flawed = grid([dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, **{key: 2e-2 if key == "esr" else 4e-5})])
    result = passigrid.design(flawed).to_dict()
    assert result["beyond_certificate"] == [key]
    assert result["nominal_spectral_radius"] != result["spectral_radius"]
