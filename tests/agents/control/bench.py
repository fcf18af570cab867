"""Converters on a test bench, simulated with none of the plant's code.

Each converter has its capacitor and a resistive cable to one junction. The junction has a resistor
to a source of `bus_voltage`, which is zero for a plain load. A limit of zero is a diode.
"""

import copy
from collections import deque

import numpy as np
import scipy.linalg

from agents.control.kinds import make_law
from agents.control.limiter_design import limiter_for
from gridmodels.converters import TOPOLOGIES

SLICES = 16  # of a sample, at which the current is looked at and a diode may act
OPENS_AT = 1e-4  # of the reference: a diode's forward voltage, as the manual gives it
P_AND_Q = {
    "buck": lambda d: (d, 1.0),
    "boost": lambda d: (1.0, 1 - d),
    "buck-boost": lambda d: (d, 1 - d),
}


class PythonLaw:
    """An agent's law behind the calls of the C. A sample has the six numbers of the C's."""

    def __init__(self, briefing, gain, limiter=None):
        self._law = make_law(briefing, gain, limiter or limiter_for(briefing))
        self._target, self._droop = briefing.target, briefing.converter.droop
        self._q = TOPOLOGIES[briefing.converter.topology].q
        self._delay = briefing.delay
        self.s = 0.0

    def _retarget(self, **changes):
        self._target = self._target.model_copy(update=changes)
        self._law.set_target(self._target)

    def set_source(self, volts):
        self._retarget(source_voltage=volts)

    def set_limits(self, low, high):
        self._retarget(current_range=[low, high])

    def set_available_power(self, watts):
        self._retarget(available_power=watts)

    def init(self, sample, duty):
        self._answers = deque([duty] * (self._delay + 1), self._delay + 1)
        self._stepped = False

    def step(self, sample):
        V, current, mean_V, mean_I, _, reference = sample
        if self._stepped:
            self.s += mean_V - reference + self._droop * self._q(self._answers[0]) * mean_I
        else:
            self._law.start([V, current, self.s], [self._answers[0]], self._target)
        self._stepped = True
        self._answers += self._law.step([V, current, self.s], [0.0])
        return self._answers[-1]


class Bench:
    """`dgus` are tables of a scenario, in SI units, with the values of the real hardware."""

    def __init__(self, dgus, controllers, sample_time, delay, cable, ohms, bus_voltage=0.0):
        self.dgus, self.controllers, self.T = dgus, controllers, sample_time
        self.cable, self.ohms, self.bus_voltage = cable, ohms, bus_voltage
        self.sources = [dgu["source_voltage"] for dgu in dgus]
        self.blocks_reverse = [False] * len(dgus)
        self.blocks_forward = [False] * len(dgus)
        self.V = np.full(len(dgus), bus_voltage or float(dgus[0]["reference"]))
        self.I = np.zeros(len(dgus))
        self._delay, self._queue = delay, None
        self._means = self.V, self.I

    def copy(self):
        return copy.deepcopy(self)

    def _sample(self, i, error=0.0, mean_error=0.0):
        mean_V, mean_I = self._means
        reference = self.dgus[i]["reference"]
        return self.V[i] + error, self.I[i], mean_V[i] + mean_error, mean_I[i], 0.0, reference

    def _idle_duty(self, i):
        (p0, q0), (p1, q1) = map(P_AND_Q[self.dgus[i]["converter"] or "buck"], (0.0, 1.0))
        at_0, at_1 = (p * self.sources[i] - q * self.V[i] for p, q in ((p0, q0), (p1, q1)))
        return min(at_0 / (at_0 - at_1), 1.0)

    def start(self, duties=None):
        """Let the controllers take over, by default where no current starts to flow."""
        duties = duties or [self._idle_duty(i) for i in range(len(self.dgus))]
        for i, controller in enumerate(self.controllers):
            controller.init(self._sample(i), duties[i])
        self._queue = deque([duties] * self._delay)
        return self

    def _rates(self, duties):
        """Of [V, I, 1], with every diode conducting."""
        n, g = len(self.dgus), 1 / self.cable
        rates = np.zeros((2 * n + 1, 2 * n + 1))
        total = n * g + 1 / self.ohms
        for i, dgu in enumerate(self.dgus):
            p, q = P_AND_Q[dgu["converter"] or "buck"](duties[i])
            rates[i, :n] = g * g / total
            rates[i, -1] = g * self.bus_voltage / self.ohms / total
            rates[i, i] -= g
            rates[i, n + i] = q
            rates[i] /= dgu["capacitance"]
            rates[n + i, [i, n + i, -1]] = -q, -dgu["resistance"], p * self.sources[i]
            rates[n + i] /= dgu["inductance"]
        return rates

    def _range(self):
        return np.where(self.blocks_reverse, 0.0, -np.inf), np.where(
            self.blocks_forward, 0.0, np.inf
        )

    def cut_blocked_currents(self):
        self.I = np.clip(self.I, *self._range())

    def step(self, error=0.0, mean_error=0.0):
        """Take a sample whose voltages are wrong by so much. Returns I in each slice."""
        n = len(self.dgus)
        self.duties = [
            controller.step(self._sample(i, error, mean_error))
            for i, controller in enumerate(self.controllers)
        ]
        self._queue.append(self.duties)
        rates = self._rates(self._queue.popleft())
        low, high = self._range()
        x = np.concatenate([self.V, self.I, [1.0]])
        path, slices = [x], {}
        has_diodes = any(self.blocks_reverse + self.blocks_forward)
        opening = np.array([OPENS_AT * dgu["reference"] / dgu["inductance"] for dgu in self.dgus])
        blocked = ()
        for _ in range(SLICES):
            if has_diodes:
                current, slope = x[n:-1], (rates @ x)[n:-1]
                stopped = ((current <= low) & (slope < opening)) | (
                    (current >= high) & (slope > -opening)
                )
                blocked = tuple(n + np.flatnonzero(stopped))
            if blocked not in slices:
                held = rates.copy()
                held[list(blocked)] = 0.0
                slices[blocked] = scipy.linalg.expm(held * self.T / SLICES)
            x = slices[blocked] @ x
            if has_diodes:
                x[n:-1] = np.clip(x[n:-1], low, high)
            path.append(x)
        path = np.array(path)
        mean = (path[:-2:2] + 4 * path[1::2] + path[2::2]).sum(axis=0) / (3 * SLICES)  # Simpson
        self._means = mean[:n], mean[n:-1]
        self.V, self.I = x[:n], x[n:-1]
        return path[:, n:-1]

    def run(self, steps):
        """Returns V and I at the end of each sample, by sample and converter."""
        rows = []
        for _ in range(steps):
            self.step()
            rows.append([self.V, self.I])
        return np.swapaxes(rows, 0, 1)
