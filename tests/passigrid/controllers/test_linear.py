"""A python-control system as a unit's controller."""

import numpy as np
import pytest

import passigrid
from passigrid.errors import UsageError
from tests.support.cases import event, table
from tests.support.pi_cases import BUCK, PI, T, chain, with_pi

control = pytest.importorskip("control")

(KP_V, KI_V), (KP_I, KI_I) = PI["voltage"], PI["current"]


def pi_system(droop=0.1, ki_v=KI_V):
    """The PI of pi_cases, from V and I to the duty cycle."""
    z = control.tf([1, 0], [1], T)
    outer = KP_V + ki_v * T * z / (z - 1) if ki_v else control.tf(KP_V, 1, T)
    blocks = [
        control.ss([], [], [], [[-1, -droop]], T, inputs=["V", "I"], outputs="e"),
        control.ss(outer, inputs="e", outputs="wanted"),
        control.summing_junction(["wanted", "-I"], "g", dt=T),
        control.ss(KP_I + KI_I * T * z / (z - 1), inputs="g", outputs="b"),
        control.ss([], [], [], [[1, 1 / 100]], T, inputs=["b", "V"], outputs="d"),
    ]
    return control.interconnect(blocks, inputs=["V", "I"], outputs="d")


@pytest.mark.parametrize("keys", [{}, {"channel": [{"between": [0, 1]}]}], ids=["alone", "sharing"])
def test_a_pi_as_a_system_has_the_certificate_and_the_run_of_the_key(keys):
    no_feedforward = control.ss([], [], [], [[-1 / 100, 0]], T)
    design = passigrid.design(
        chain(BUCK, BUCK, **keys), controllers={0: pi_system() + no_feedforward}
    )
    by_key = passigrid.design(chain(with_pi(feedforward=False), BUCK, **keys))
    assert design.certified
    assert design.units[0].capacity == pytest.approx(by_key.units[0].capacity, rel=0.05)
    assert design.spectral_radius == pytest.approx(by_key.spectral_radius, abs=1e-9)
    ours, theirs = (table(passigrid.simulate(each)) for each in (design, by_key))
    assert ours == pytest.approx(theirs, abs=1e-8)


def test_it_keeps_the_current_limit_does_not_wind_up_and_is_replayed(cli):
    def overloaded(samples):
        loads = {20: 20, samples: 2}
        events = [
            event(k, "load", 0, amperes) | {"measured": False} for k, amperes in loads.items()
        ]
        network = chain(BUCK | {"current_limit": 8}, BUCK, events=events, steps=samples + 100)
        return passigrid.simulate(network, controllers={0: pi_system()})

    run, longer = overloaded(500), overloaded(1200)
    assert run.current(0)[499] == pytest.approx(8, abs=0.01)
    assert run.current(0)[530:].max() < 6
    assert run.current(0)[500:] == pytest.approx(longer.current(0)[1200:], abs=0.05)
    assert "bit for bit" in cli("replay", run.folder, "--out", "again").out
    assert passigrid.open_run("again").verdict == run.verdict


def test_one_that_reads_the_integrator_is_sampled_and_returns_with_no_bump():
    events = [event(14, "kill", 0), event(18, "restart", 0)]
    network = chain(BUCK, BUCK, events=events, on_loss="hold", steps=900)
    slow = control.ss(-2e4, [[-0.02, -0.012, -4e-4]], 2e4, 0)  # a gain behind a filter
    design = passigrid.design(network, controllers={0: slow})
    assert design.certified
    run = passigrid.simulate(design)
    assert run.inputs(0)[19] == pytest.approx(run.inputs(0)[18], abs=1e-12)
    assert run.voltage(0)[-1] + 0.1 * run.current(0)[-1] == pytest.approx(48, abs=0.01)


def test_one_with_no_states_is_a_gain():
    network = passigrid.load("six-dgu")
    K = passigrid.design(network).units[1].K
    unit = passigrid.design(network, controllers={1: control.ss([], [], [], K)}).units[1]
    assert (unit.status, unit.K.tolist()) == ("certified", K.tolist())


def test_one_that_leaves_the_droop_line_makes_the_operating_points_unchecked():
    result = passigrid.design(chain(BUCK, BUCK), controllers={0: pi_system(ki_v=0)}).to_dict()
    assert result["verdict"] == "unchecked"
    assert f"acts as {0.1 + 1 / KP_V:.3g} Ohm" in result["findings"][0]["text"]


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (lambda: control.ss(0.5, [[1, 1]], 1, 0, 2 * T), "has the sample time 0.0001 s"),
        (lambda: control.tf(1, [1, 1]), "has 1 inputs and 1 outputs, but must have 2 or 3 or 4"),
        (lambda: control.ss(np.nan, [[1, 1]], 1, 0, T), "must be finite"),
        (lambda: np.eye(3), "has no method `start`"),
    ],
)
def test_one_that_does_not_fit_is_refused_with_the_cause(system, cause):
    with pytest.raises(UsageError, match=cause):
        passigrid.design(chain(BUCK), controllers={0: system()})
