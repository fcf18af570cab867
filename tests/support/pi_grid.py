"""A grid of converters with cascaded PIs, written from the docs with no code of the package.

The equations are nonlinear, and are linearised by complex steps.
"""

import math

import numpy as np
import scipy.linalg
import scipy.optimize

BRIDGES = {  # p and q at the duty cycle d
    "buck": lambda d: (d, 1),
    "boost": lambda d: (1, 1 - d),
    "buck-boost": lambda d: (d, 1 - d),
}


def textbook_pi(dgu, T):
    """The current loop crosses over at a twentieth of the sample rate and the voltage loop five
    times lower, with their zeros ten and five times under that."""
    V, V_in = dgu["reference"], dgu["source_voltage"]
    drive, ratio = {
        "buck": (V_in, 1),
        "boost": (V, V_in / V),
        "buck-boost": (V + V_in, V_in / (V + V_in)),
    }[dgu.get("converter", "buck")]
    inner = 2 * math.pi / (20 * T)
    outer = inner / 5
    kp_i, kp_v = dgu["inductance"] * inner / drive, dgu["capacitance"] * outer / ratio
    return {"kind": "pi", "voltage": [kp_v, kp_v * outer / 5], "current": [kp_i, kp_i * inner / 10]}


def with_textbook_pis(data):
    pis = [dgu | {"controller": textbook_pi(dgu, data["sample_time"])} for dgu in data["dgu"]]
    return data | {"dgu": pis}


def _jacobian(function, point):
    steps = np.asarray(point) + 1e-30j * np.eye(len(point))
    return np.array([function(step).imag for step in steps]).T / 1e-30


class PiGrid:
    """`data` is a scenario with no buses, in which every DGU has a PI."""

    def __init__(self, data):
        self.T, self.dgus, self.lines = data["sample_time"], data["dgu"], data.get("line", [])
        self.delay = data.get("plant", {}).get("input_delay", 0)
        self.index = {str(dgu["id"]): i for i, dgu in enumerate(self.dgus)}
        self.coils = [k for k, line in enumerate(self.lines) if line.get("inductance")]
        n = self.n = len(self.dgus)
        self.size = 2 * n + len(self.coils)
        guess = np.zeros(self.size + n)
        guess[:n], guess[self.size :] = [dgu["reference"] for dgu in self.dgus], 0.5
        self.rest = scipy.optimize.root(
            self._at_rest, guess, jac=lambda at: _jacobian(self._at_rest, at), tol=1e-13
        ).x
        assert np.abs(self._at_rest(self.rest)).max() < 1e-6
        self.currents = self.rest[n : 2 * n]

    def _balances(self, point):
        """C dV/dt, L dI/dt and each line's L di/dt, from those states and the duty cycles."""
        n = self.n
        V, current, coils, duty = np.split(point, [n, 2 * n, self.size])
        out = np.zeros(self.size, point.dtype)
        for i, dgu in enumerate(self.dgus):
            p, q = BRIDGES[dgu.get("converter", "buck")](duty[i])
            source = dgu.get("actual", {}).get("source_voltage", dgu["source_voltage"])
            load = dgu.get("load_current", 0) + dgu.get("load_power", 0) / V[i]
            out[i] = q * current[i] - load - V[i] / dgu.get("load_resistance", math.inf)
            out[n + i] = p * source - dgu["resistance"] * current[i] - q * V[i]
        for k, line in enumerate(self.lines):
            a, b = (self.index[str(end)] for end in line["between"])
            flow = (V[a] - V[b]) / line["resistance"]
            if k in self.coils:
                flow = coils[self.coils.index(k)]
                out[2 * n + self.coils.index(k)] = V[a] - V[b] - line["resistance"] * flow
            out[a] -= flow
            out[b] += flow
        return out

    def _at_rest(self, point):
        errors = []
        for i, dgu in enumerate(self.dgus):
            _, q = BRIDGES[dgu.get("converter", "buck")](point[self.size + i])
            errors.append(dgu["reference"] - dgu.get("droop", 0) * q * point[self.n + i] - point[i])
        return np.concatenate([self._balances(point), errors])

    def _law(self, dgu, signals):
        """The next a, b, filtered current and command, from those four, V and I."""
        a, b, filtered, last, V, current = signals
        pi, bridges = dgu["controller"], BRIDGES[dgu.get("converter", "buck")]
        (kp_v, ki_v), (kp_i, ki_i) = pi["voltage"], pi["current"]
        kept = math.exp(-2 * math.pi * pi.get("droop_filter", math.inf) * self.T)
        filtered = kept * filtered + (1 - kept) * bridges(last)[1] * current
        e = dgu["reference"] - dgu.get("droop", 0) * filtered - V
        a = a + ki_v * self.T * e
        g = kp_v * e + a - current
        b = (b if ki_i else 0) + ki_i * self.T * g
        source = dgu["source_voltage"]
        if dgu.get("measures_source"):
            source = dgu.get("actual", {}).get("source_voltage", source)
        at_0, at_1 = (p * source - q * V for p, q in (bridges(0), bridges(1)))
        feedforward = at_0 / (at_0 - at_1) if pi.get("feedforward", True) else 0
        return np.array([a, b, filtered, kp_i * g + b + feedforward])

    @property
    def radius(self):
        n, size = self.n, self.size
        stores = [dgu[key] for key in ("capacitance", "inductance") for dgu in self.dgus]
        stores += [self.lines[k]["inductance"] for k in self.coils]
        rates = _jacobian(self._balances, self.rest) / np.array(stores)[:, None]
        step = scipy.linalg.expm(np.vstack([rates, np.zeros((n, size + n))]) * self.T)[:size]

        states = np.eye(size + 4 * n + self.delay * n)
        plant, memory, waiting = np.split(states, [size, size + 4 * n])
        next_memory = []
        for i, dgu in enumerate(self.dgus):
            rest = [0, 0, 0, self.rest[size + i], self.rest[i], self.rest[n + i]]
            slopes = _jacobian(lambda signals, dgu=dgu: self._law(dgu, signals), rest)
            next_memory.append(slopes @ np.vstack([memory[4 * i : 4 * i + 4], plant[[i, n + i]]]))
        queue = np.vstack([waiting, [each[3] for each in next_memory]])
        loop = np.vstack([step @ np.vstack([plant, queue[:n]]), *next_memory, queue[n:]])
        return float(np.abs(np.linalg.eigvals(loop)).max())
