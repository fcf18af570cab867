"""A 48 V site with solar, a battery and a rectifier, and its simulation by none of the product."""

import numpy as np

from tests.support.cases import event

T = 5e-5
R, L, C, DROOP, LINE = 0.02, 1.5e-4, 2e-3, 0.05, 0.02
SOURCES = np.array([90.0, 25.6, 70.0])
REFERENCES = np.array([57.0, 53.5, 51.5])
IS_BOOST = np.array([False, True, False])
LOAD = 1000.0  # W, on a bus with the same capacitor


def site(events=(), steps=1000, bus=None, **changes):
    """Return the scenario's data. Each keyword is a unit's id, with its other keys."""
    own = {
        "solar": {"current_limit": [0, 40], "available_power": 600},
        "battery": {"converter": "boost", "current_limit": 60},
        "rectifier": {"current_limit": [0, 30]},
    }
    shared = {"resistance": R, "inductance": L, "capacitance": C, "droop": DROOP}
    return {
        "format": 2,
        "sample_time": T,
        "steps": steps,
        "plant": {"input_delay": 1},
        "dgu": [
            {"id": id, "source_voltage": E, "reference": V} | shared | keys | changes.get(id, {})
            for (id, keys), E, V in zip(own.items(), SOURCES, REFERENCES, strict=True)
        ],
        "bus": [{"id": "load", "capacitance": C, "load_power": LOAD} | (bus or {})],
        "line": [{"between": [id, "load"], "resistance": LINE} for id in own],
        "event": list(events),
    }


# The sun rises, the battery fills, the sun sets, the battery empties, and a cloud clears.
DAY_STEPS = 3600
DAY = [
    event(100, "available-power", "solar", 1800) | {"ramp": 200 * T},
    event(800, "limit", "battery", [0, 60]),
    event(1500, "available-power", "solar", 0) | {"ramp": 300 * T},
    event(2300, "limit", "battery", [-60, 0]),
    event(3000, "available-power", "solar", 1800),
]


def _sunshine(step):
    return np.interp(step, [100, 300, 1500, 1800, 2999, 3000], [600, 1800, 1800, 0, 0, 1800])


def _battery_limits(step):
    return (-60.0, 60.0) if step < 800 else (0.0, 60.0) if step < 2300 else (-60.0, 0.0)


def _rates(y, duty, low, high):
    """y has the units' V, their I, the bus's V, and the integrals of the units' V and I."""
    V, current, bus = y[:3], y[3:6], y[6]
    p, q = np.where(IS_BOOST, 1.0, duty), np.where(IS_BOOST, 1.0 - duty, 1.0)
    rise = (p * SOURCES - R * current - q * V) / L
    rise[((current <= low) & (rise < 0)) | ((current >= high) & (rise > 0))] = 0.0
    lines = (V - bus) / LINE
    return np.r_[(q * current - lines) / C, rise, (lines.sum() - LOAD / bus) / C, y[:6]]


def simulate_day(codes, V, current, duty, slices=16):
    """Close the loop around compiled controllers by Heun's rule. Return V, I and the bus's V."""
    y = np.r_[V[:3], current, V[3], V[:3] * T, current * T]
    rows, h = [], T / slices
    for step in range(DAY_STEPS):
        power, limits = _sunshine(step), _battery_limits(step)
        low = np.array([0.0, -np.inf if limits[0] else 0.0, 0.0])
        high = np.array([np.inf if power else 0.0, np.inf if limits[1] else 0.0, np.inf])
        y[3:6] = y[3:6].clip(low, high)
        rows.append(y[:7].copy())
        samples = np.column_stack([y[:3], y[3:6], y[7:10] / T, y[10:] / T, np.zeros(3), REFERENCES])
        if step == 0:
            for code, sample, first_duty in zip(codes, samples, duty, strict=True):
                code.init(sample, first_duty)
        codes[0].set_available_power(power)
        codes[1].set_limits(*limits)
        command = np.array([code.step(sample) for code, sample in zip(codes, samples, strict=True)])
        y[7:] = 0.0
        for _ in range(slices):
            first = _rates(y, duty, low, high)
            ahead = y + h * first
            ahead[3:6] = ahead[3:6].clip(low, high)
            y = y + h * (first + _rates(ahead, duty, low, high)) / 2
            y[3:6] = y[3:6].clip(low, high)
        duty = command
    return np.array(rows)
