"""The linear closed loop for any controller, against python-control and against the plant."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import passigrid
from coordinator.plant.factory import make_plant
from gridmodels.linear import StateSpace
from passigrid.analysis.linear_loop import NetworkLoop, PrimaryLoop, lm_loop
from passigrid.analysis.margins import Assessment
from passigrid.analysis.saturation import limited_equilibrium, loop_at_equilibrium
from passigrid.analysis.stability import radius_of, spectral_radius
from passigrid.networks import scenario_of
from tests.support.cases import event

T = 1e-4
R, L, C, SOURCE, DROOP, LOAD = 0.1, 1.8e-3, 2.2e-3, 100.0, 0.2, 10.0
LINE_R, LINE_L = 0.3, 1e-4
DGU = {
    "resistance": R,
    "inductance": L,
    "capacitance": C,
    "source_voltage": SOURCE,
    "reference": 48,
    "droop": DROOP,
    "load_resistance": LOAD,
}
KP_V, KI_V, KP_I, KI_I = 1.2, 150.0, 0.05, 15.0
GAIN = [-0.02, -0.04, -0.001]


def pair(delay=1, first=None, **keys):
    network = passigrid.build(
        format=2,
        sample_time=T,
        plant={"input_delay": delay},
        dgu=[DGU | {"id": 1} | (first or {}), DGU | {"id": 2}],
        line=[{"between": [1, 2], "resistance": LINE_R, "inductance": LINE_L}],
        **keys,
    )
    return make_plant(scenario_of(network))


def cascaded_pi():
    """Its states are its two integrals. It reads V and I, and not the plant's integrator."""
    a, b, V, current, _ = np.eye(5)
    error = -V - DROOP * current
    a = a + KI_V * T * error
    current_error = KP_V * error + a - current
    b = b + KI_I * T * current_error
    duty = KP_I * current_error + b + V / SOURCE
    states, output = np.array([a, b]), duty[None]
    return StateSpace(states[:, :2], states[:, 2:], output[:, :2], output[:, 2:])


def reference_loop(delay, closed):
    """The pair in python-control, from [d1, d2] to the commands, with the `closed` units' loops."""
    A = [
        [-1 / (LOAD * C), 1 / C, 0, 0, -1 / C],
        [-1 / L, -R / L, 0, 0, 0],
        [0, 0, -1 / (LOAD * C), 1 / C, 1 / C],
        [0, 0, -1 / L, -R / L, 0],
        [1 / LINE_L, 0, -1 / LINE_L, 0, -LINE_R / LINE_L],
    ]
    B = np.eye(5)[:, [1, 3]] * SOURCE / L
    circuit = control.ss(A, B, np.eye(4, 5), 0).sample(T)
    z = control.tf([1, 0], [1], T)
    outer, inner = (
        control.ss(kp + ki * T * z / (z - 1)) for kp, ki in ((KP_V, KI_V), (KP_I, KI_I))
    )

    def row(*gains):
        return control.ss([], [], [], [gains], T)

    law = inner * (outer * row(-1, -DROOP) - row(0, 1)) + row(1 / SOURCE, 0)
    law = control.ss(z**-delay) * law
    both = control.append(law, law) * circuit
    return control.feedback(both, np.diag([1.0 * (i in closed) for i in range(2)]), sign=1)


def assert_same_poles(A, expected):
    """Delay states that a controller ignores only add poles at zero."""
    poles, expected = (p[np.abs(p) > 1e-3] for p in (np.linalg.eigvals(A), expected))
    assert len(poles) == len(expected)
    assert np.abs(poles[:, None] - expected).min(axis=0).max() < 1e-7


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_cascaded_pis_have_the_poles_that_python_control_finds(delay):
    plant, models = pair(delay), dict.fromkeys(range(2), cascaded_pi())
    expected = reference_loop(delay, closed=(0, 1)).poles()
    assert_same_poles(NetworkLoop(plant, models).matrices()[0], expected)
    radius = np.abs(expected).max()
    assert spectral_radius(plant, models).value == pytest.approx(radius, abs=1e-9)
    assert spectral_radius(plant, models, dense_up_to=0).value == pytest.approx(radius, abs=1e-4)
    assert radius < 0.999  # the plant's integrators, which they do not read, have left no pole
    assert np.abs(np.linalg.eigvals(lm_loop(pair(0), models))).max() < 0.999


def test_their_margins_and_modes_are_those_that_python_control_finds():
    assessment = Assessment(pair(), dict.fromkeys(range(2), cascaded_pi()))
    loop_gain = -reference_loop(1, closed=(1,))[0, 0]
    disk, _, _ = control.disk_margins(loop_gain, np.geomspace(1, np.pi / T, 3000))
    assert assessment.measured[0].disk == pytest.approx(disk, rel=1e-3)
    radius = np.abs(reference_loop(1, closed=(0, 1)).poles()).max()
    slowest = assessment.to_json()["modes"]["slowest"]
    assert slowest["time_constant"] == pytest.approx(-T / np.log(radius))
    assert assessment.proved.disk is None  # that proof is for state feedback


def test_a_pi_at_its_duty_limit_leaves_its_loop_open():
    plant = pair(first={"duty_limits": [0, 0.5]}, event=[event(0, "reference", 1, 55)]).jump(0)
    _, active = limited_equilibrium(plant)
    assert {i: limit.quantity for i, limit in active.items()} == {0: "duty"}
    poles = reference_loop(1, closed=(1,)).poles()
    expected = np.abs(poles[np.abs(poles - 1) > 1e-5]).max()  # less the open PI's integrators
    models = dict.fromkeys(range(2), cascaded_pi())
    assert radius_of(loop_at_equilibrium(plant, models, dict)).value == pytest.approx(
        expected, abs=1e-9
    )


def test_a_gain_that_ignores_the_integrator_has_no_integral_action_and_shows_it():
    models = dict.fromkeys(range(2), StateSpace.static(np.array([[-0.02, -0.04, 0.0]])))
    assert spectral_radius(pair(), models).value == pytest.approx(1, abs=1e-12)


def test_sharing_acts_alike_on_two_realisations_of_one_controller():
    """One reads its delayed command from z, and the other keeps it as a state of its own."""
    plant = pair(channel=[{"between": [1, 2]}])
    K, memory = np.array([GAIN]), np.array([[-0.1]])
    static = StateSpace.static(np.hstack([K, memory]))
    dynamic = StateSpace(memory, K, memory, K)
    expected = np.linalg.eigvals(NetworkLoop(plant, {0: static, 1: static}).matrices()[0])
    loop = NetworkLoop(plant, {0: dynamic, 1: static})
    A, _ = loop.matrices()
    assert_same_poles(A, expected)
    state = np.random.default_rng(0).standard_normal(loop.size)
    assert loop.step(state) == pytest.approx(A @ state, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("delay", [0, 2])
def test_errors_and_noise_enter_the_loop_as_they_enter_the_plant(delay):
    dgu = {"resistance": R, "inductance": L, "capacitance": C, "source_voltage": SOURCE}
    network = passigrid.build(
        format=2,
        sample_time=T,
        plant={"input_delay": delay},
        dgu=[dgu | {"id": 1, "reference": 48, "droop": 0.2}, dgu | {"id": 2, "reference": 47}],
        bus=[{"id": "b", "capacitance": 1e-3, "load_resistance": 9}],
        line=[
            {"between": [1, "b"], "resistance": 0.2, "inductance": 1e-4},
            {"between": [2, "b"], "resistance": 0.3},
        ],
    )
    plant, K = make_plant(scenario_of(network)), np.array([GAIN + [-0.1] * delay])
    primary = PrimaryLoop(plant, dict.fromkeys(range(2), StateSpace.static(K)))
    loop, state = primary.at_actuators(np.eye(6)), np.zeros(primary.size)
    start, duty, queue = plant.measure()[0], plant.u.copy(), [np.zeros(2)] * delay
    assert primary.owners[:8].tolist() == [0, 0, 0, 1, 1, 1, -1, 2]
    rng = np.random.default_rng(0)
    for _ in range(30):
        error, noise = 0.01 * rng.standard_normal(2), 0.1 * rng.standard_normal(6)
        x = (plant.measure()[0] - start + noise).reshape(2, 3)
        command, *queue = *queue, np.column_stack([x, *queue]) @ K[0]
        plant.u[:] = duty + command + error
        plant.advance()
        assert loop.C @ state + loop.D @ noise == pytest.approx(command, abs=1e-10)
        stepped = primary.step(state, error) + loop.N @ noise
        state = loop.A @ state + loop.B @ error + loop.N @ noise
        assert stepped == pytest.approx(state)
    assert state[0] == pytest.approx(plant.measure()[0][0] - start[0])


@pytest.mark.slow
@pytest.mark.parametrize("source", [36.0, 60.0])
def test_a_buck_boost_has_the_radius_of_its_own_equations(source):
    """It steps up or down, through a cable to a constant power, with one sample of delay."""
    R, L, C, droop, T = 0.02, 1e-4, 4.7e-3, 0.1, 5e-5
    line_R, line_L, bus_C, power = 0.03, 5e-6, 1e-3, 600.0
    hardware = {"resistance": R, "inductance": L, "capacitance": C, "source_voltage": source}
    limits = {"current_limit": 60, "duty_limits": [0, 0.9]}
    network = passigrid.build(
        format=2,
        sample_time=T,
        plant={"input_delay": 1},
        dgu=[
            hardware
            | limits
            | {"id": 1, "converter": "buck-boost", "reference": 48, "droop": droop}
        ],
        bus=[{"id": "loads", "capacitance": bus_C, "load_power": power}],
        line=[{"between": [1, "loads"], "resistance": line_R, "inductance": line_L}],
    )

    def rates(V, current, line, bus, d):
        """Of V, I, s, the line's current and the bus's voltage."""
        output = (1 - d) * current
        return np.array(
            [
                (output - line) / C,
                (d * source - R * current - (1 - d) * V) / L,
                (V + droop * output - 48) / T,
                (V - bus - line_R * line) / line_L,
                (line - power / bus) / bus_C,
            ]
        )

    point = scipy.optimize.fsolve(lambda y: rates(*y), [47, 25, 12, 46, 0.5], xtol=1e-12)
    jacobian = np.array([rates(*(point + 1e-30j * e)).imag * 1e30 for e in np.eye(5)]).T
    held = np.vstack([np.insert(jacobian, 2, 0, axis=1), np.zeros(6)])  # over [the states, d]
    loop = scipy.linalg.expm(held * T)
    design = passigrid.design(network)
    loop[-1] = np.insert(design.units["1"].K[0], [3, 3], 0)
    assert design.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(loop)).max(), abs=1e-8)
    assert (design.certified, design.verdict) == (True, "stable")
