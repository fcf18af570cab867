"""Small grids in which the first unit has a cascaded PI, and the others state feedback."""

import passigrid
from tests.support.cases import event
from tests.support.pi_grid import textbook_pi

T = 5e-5
BUCK = {
    "resistance": 0.03,
    "inductance": 3.3e-4,
    "capacitance": 2.2e-3,
    "source_voltage": 100,
    "reference": 48,
    "load_current": 2,
    "droop": 0.1,
    "current_limit": 30,
}
BOOST = BUCK | {"converter": "boost", "source_voltage": 30, "inductance": 5e-5}
BUCK_BOOST = BOOST | {"converter": "buck-boost", "source_voltage": 60}
PI = textbook_pi(BUCK, T)


def with_pi(dgu=BUCK, /, **keys):
    return dgu | {"controller": textbook_pi(dgu, T) | keys}


def chain(*dgus, events=(), ohms=0.1, **keys):
    """These converters in a row, with an unmeasured load step at the first."""
    return passigrid.build(
        **{"format": 2, "sample_time": T, "steps": 300, "plant": {"input_delay": 1}, **keys},
        dgu=[{"id": i, **dgu} for i, dgu in enumerate(dgus)],
        line=[{"between": [i, i + 1], "resistance": ohms} for i in range(len(dgus) - 1)],
        event=[event(10, "load", 0, 6) | {"measured": False}, *events],
    )


def eventful(first, steps=900):
    """A grid with channels, in which the first unit meets its limits, is lost and returns."""
    events = [
        event(60, "limit", 0, [0, 4]),
        event(150, "source", 0, 0.9 * first["source_voltage"]) | {"ramp": 40 * T},
        event(220, "load", 0, -12) | {"ramp": 30 * T},
        event(330, "limit", 0, [-30, 30]),
        event(380, "available-power", 0, 60),
        event(400, "load", 0, 8),
        event(500, "kill", 0),
        event(520, "restart", 0),
        event(700, "reference", 0, 48.5) | {"ramp": 50 * T},
    ]
    channels = [{"between": [0, 1]}, {"between": [1, 2]}]
    return chain(first, BUCK, BUCK, events=events, steps=steps, channel=channels, on_loss="hold")
