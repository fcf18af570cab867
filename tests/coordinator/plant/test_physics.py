"""The physics that the paper leaves out, against scipy and against ngspice."""

import json
import subprocess

import numpy as np
import pytest

import passigrid
from scenarios.moments import elapsed
from tests.support import reference
from tests.support.cases import bundled, edited, event, published, save, table

EVENTS = [
    event(5, "load-power", 2, 300),
    event(60, "load-resistance", 5, 10),
    event(100, "load", 3, 0.5),
    event(130, "load-resistance", 1, "open"),
]


@pytest.fixture(scope="module")
def zip_run():
    wrong = {"resistance": 0.25, "inductance": 1.5e-3, "capacitance": 2.6e-3, "source_voltage": 75}
    return passigrid.simulate(
        edited(bundled("meshed-48v-zip", event=EVENTS), "dgu", 0, actual=wrong), steps=200
    )


def test_zip_loads_inductive_lines_and_wrong_parameters_match_scipy(zip_run):
    assert np.abs(zip_run.states() - reference.integrate(zip_run)).max() < 1e-6


def test_the_error_of_the_constant_power_integrator():
    """The hardest case at hand: small capacitors, and a load of 1 kW switched on at once."""
    run = passigrid.simulate(bundled(event=[event(2, "load-power", 2, 1000)]), steps=60)
    found, exact = (
        reference.without_integrators(x) for x in (run.states(), reference.integrate(run))
    )
    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact - exact[0]).max()


def staircase(values, T):
    """A SPICE source that holds each value over its step."""
    points = [f"0 {values[0]!r}"]
    for k in np.flatnonzero(np.diff(values)) + 1:
        points += [f"{k * T - 1e-10:.15g} {values[k - 1]!r}", f"{k * T + 1e-10:.15g} {values[k]!r}"]
    return "PWL(" + "\n+ ".join(points) + ")"


@pytest.fixture
def delayed_run():
    return passigrid.simulate(published("ferguson48"), steps=200)


@pytest.mark.parametrize("case", ["zip_run", "delayed_run"])
def test_ngspice_agrees(case, request, tool, tmp_path):
    run = request.getfixturevalue(case)
    data, steps = run.network.to_dict(), len(run.time)
    circuit, T, history = reference.Circuit(data), data["sample_time"], []
    start = circuit.start(run.states()[0]).tolist()
    for step in range(steps):
        for entry in (each for each in data["event"] if each["step"] == step):
            circuit.act(entry, None)
        history.append([circuit.load.copy(), circuit.conductance.copy(), circuit.power.copy()])
    netlist, probes, n = ["microgrid"], [], circuit.n
    for i in range(n):
        netlist += [
            f"Vd{i} sw{i} 0 {staircase((run.inputs()[:, i] * circuit.source[i]).tolist(), T)}",
            f"R{i} sw{i} mid{i} {circuit.R[i]}",
            f"L{i} mid{i} bus{i} {circuit.L[i]} IC={start[n + i]}",
            f"C{i} bus{i} 0 {circuit.C[i]} IC={start[i]}",
            *(
                f"V{name}{i} {name}{i} 0 {staircase(np.array(history)[:, k, i].tolist(), T)}"
                for k, name in enumerate("igp")
            ),
            f"B{i} bus{i} 0 I=V(i{i})+V(g{i})*V(bus{i})+V(p{i})/max(V(bus{i}),1)",
        ]
        probes += [f"v(bus{i})", f"i(L{i})"]
    for k, line in enumerate(data["line"]):
        a, b = (int(end) - 1 for end in line["between"])
        netlist.append(f"Rline{k} bus{a} tap{k} {line['resistance']}")
        netlist.append(f"Lline{k} tap{k} bus{b} {line['inductance']} IC={start[3 * n + k]}")
    netlist += [".options reltol=1e-7", ".control", "set numdgt=12", "set wr_singlescale"]
    netlist += [f"tran {T / 100} {steps * T} 0 {T / 40} uic", f"wrdata out.txt {' '.join(probes)}"]
    (tmp_path / "grid.cir").write_text("\n".join([*netlist, "quit", ".endc", ".end", ""]))
    subprocess.run(
        [tool("ngspice"), "-b", "grid.cir"],
        cwd=tmp_path,
        check=True,
        timeout=200,
        capture_output=True,
    )
    time, *columns = np.loadtxt(tmp_path / "out.txt").T
    theirs = np.column_stack([np.interp(run.time, time, column) for column in columns])
    ours = reference.without_integrators(run.states())
    for quantity in (slice(0, None, 2), slice(1, None, 2)):
        transient = np.abs(ours - ours[0])[:, quantity].max()
        assert np.abs(ours - theirs)[:, quantity].max() < 1e-3 * transient


def test_the_linearised_radius_is_the_rate_at_which_a_disturbance_fades():
    network = edited(bundled(event=[event(0, "load", 1, 5.001)]), "dgu", 0, load_power=3000)
    design = passigrid.design(network)
    run, loop = passigrid.simulate(design, steps=40), design.closed_loop_matrix()
    moves = np.diff(run.states(), axis=0)
    np.testing.assert_allclose(moves[1:], moves[:-1] @ loop.T, atol=1e-4 * np.abs(moves).max())
    result = design.to_dict()
    assert result["beyond_certificate"] == ["constant-power loads"]
    assert result["nominal_spectral_radius"] == pytest.approx(
        passigrid.design(bundled()).spectral_radius
    )


def test_delay_and_loss_act_on_the_commands():
    network = bundled(
        "meshed-48v", event=[event(5, "load", 2, 3.2)], design={"input_weight": 1e3}, steps=300
    )
    late = passigrid.simulate(network.replace(plant={"input_delay": 2}))
    assert np.array_equal(late.inputs()[2:], reference.signal(late, "command")[:-2])
    lossy = passigrid.simulate(network.replace(plant={"message_loss": 0.3, "voltage_noise": 1e-3}))
    applied, commanded = lossy.inputs(), reference.signal(lossy, "command")
    dropped = (applied != commanded)[1:]
    assert dropped.mean() == pytest.approx(0.3, abs=0.04)
    assert np.array_equal(applied[1:][dropped], applied[:-1][dropped])


def test_noise_is_seeded_and_reaches_only_the_measurement():
    def noisy(seed):
        plant = {"voltage_noise": "10 mV", "current_noise": "50 mA", "seed": seed}
        return passigrid.simulate(bundled(event=[], plant=plant), steps=400)

    run = noisy(1)
    assert np.array_equal(table(run), table(noisy(1)))
    assert not np.array_equal(table(run), table(noisy(2)))
    spread = reference.signal(run, "noise").reshape(-1, 3).std(axis=0)
    assert spread == pytest.approx([0.01, 0.05, 0], rel=0.06)
    np.testing.assert_allclose(
        reference.without_integrators(run.states()), reference.switched(run), atol=1e-8
    )


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        (
            {"event": [event(20, "load-power", 5, 2e5), event(20, "load-resistance", 5, 5e-4)]},
            "unit 5 collapsed",
        ),
        ({"plant": {"input_delay": 3}, "saturation": False}, "diverged"),
    ],
)
@pytest.mark.slow
def test_a_run_that_fails_stops_and_keeps_its_record(cli, tmp_path, changes, word):
    result = cli("run", save(bundled(**changes), tmp_path), "--in-process", "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (result.code, summary["status"]) == (1, "aborted")
    assert f"at {elapsed(summary['steps'] * 1e-5)}, unit " in result.err
    assert word in result.err
    states = passigrid.open_run(tmp_path / "run").states()
    assert len(states) == summary["steps"] < 2000
    assert np.isfinite(states).all()
    assert summary["beyond_certificate"][0] in (tmp_path / "run/report.html").read_text()
