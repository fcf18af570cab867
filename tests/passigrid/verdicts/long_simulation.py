"""What becomes of a grid, by simulation alone: no power flow and no eigenvalue.

The plant is grid.c, and the controllers are the compiled firmware.
"""

import ctypes
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.passigrid.firmware.compiled import call

MOST = 8  # nodes
WINDOWS = 200  # of 500 samples each, for which the last settings are kept on
SHARING_WINDOWS = 2000  # in a split grid, corrections creep to their bounds
APPROACH = 6000  # samples in which the loads rise to an operating point
AFTER_A_LOSS = 1000  # samples in which a contingency's extremes are looked for
NEVER = -1

# The rows of the settings. The last is the load current that the agent knows.
CURRENT, CONDUCTANCE, POWER, NOMINAL, SOURCE, MEASURED = range(6)
ROW_OF_EVENT = {
    "load": CURRENT,
    "load-resistance": CONDUCTANCE,
    "load-power": POWER,
    "reference": NOMINAL,
    "source": SOURCE,
}
POLICIES = {"isolate": 1, "hold": 2, "trip": 3}


def _fields(kind, names):
    return [(name, kind) for name in names.split()]


class _Grid(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_long, "units nodes lines channels delay message_delay substeps policy"),
        *_fields(ctypes.c_long * MOST, "boost lost_at start end opens_at cut_at"),
        ("unit_at_end", ctypes.c_long * (2 * MOST)),
        *_fields(ctypes.c_double, "T input_loss"),
        *_fields(ctypes.c_double * MOST, "R L C line_R line_L duty"),
        *_fields(ctypes.c_void_p * MOST, "init step share"),
        *_fields(ctypes.c_double * MOST, "V I flow mean_V mean_I peak"),
        *_fields(ctypes.c_double, "lowest highest lowest_share highest_share"),
    ]


def shared_library(source, library):
    call("gcc", "-O3", "-fno-math-errno", "-fPIC", "-shared", source, "-o", library, "-lm")
    return ctypes.CDLL(str(library))


def simulator(folder):
    return shared_library(Path(__file__).with_name("grid.c"), folder / "grid.so").simulate


class End(NamedTuple):
    """How a simulation ends. Voltages are by node and currents by converter; NaN if isolated.

    It "settles", is "limited", "swings", or has "sunk": a voltage to zero, or with constant power
    to under half. The extremes are of the scripted part, between the samples too.
    """

    fate: str
    V: np.ndarray
    current: np.ndarray
    volts: tuple[float, float]  # the lowest and the highest of any node
    shares: tuple[float, float]  # likewise, of the nominal voltage
    peak: np.ndarray

    @property
    def fails(self):
        return self.fate in ("swings", "sunk")


class Simulation:
    def __init__(self, data, simulate, controllers):
        self.data, self._simulate, self._controllers = data, simulate, controllers
        self.dgus, self.nodes = data["dgu"], data["dgu"] + data["bus"]
        self.ids, self.steps = [node["id"] for node in self.nodes], data["steps"]
        self.channels = data.get("channel", [])
        self.events = [e for e in data["event"] if e["step"] < self.steps]
        self.lost = {
            self.ids.index(e["unit"]): e["step"] for e in self.events if e["kind"] == "kill"
        }
        self.limits = np.array([dgu.get("current_limit", np.inf) for dgu in self.dgus])
        self.settings = self._settings()
        self._held = None

    def _settings(self):
        """By step, row and node."""
        found, units = np.zeros((self.steps, 6, MOST)), len(self.dgus)
        for i, node in enumerate(self.nodes):
            keys = "load_current load_resistance load_power reference source_voltage load_current"
            found[:, :, i] = [node.get(key, 0) for key in keys.split()]
            found[:, CONDUCTANCE, i] = 1 / node.get("load_resistance", np.inf)
        for e in (e for e in self.events if e["kind"] in ROW_OF_EVENT):
            row, i, first = ROW_OF_EVENT[e["kind"]], self.ids.index(e["unit"]), e["step"]
            length = round(e.get("ramp", 0) / self.data["sample_time"])
            done = np.minimum(np.arange(self.steps - first) / length, 1) if length else 1
            start = found[first, row, i]
            goal = 1 / e["value"] if row == CONDUCTANCE else e["value"]
            found[first:, row, i] = start + (goal - start) * done
            if row == CURRENT and e.get("measured", True):
                found[first:, MEASURED, i] = found[first:, CURRENT, i]
            elif row == CURRENT:
                found[first:, MEASURED, i] = found[first, MEASURED, i]
        found[:, NOMINAL, units:] = found[:, NOMINAL, :units].min(axis=1, keepdims=True)
        return found

    def nominal(self, step):
        return self.settings[step, NOMINAL, : len(self.nodes)]

    def turns(self):
        """The steps between which nothing switches and every setting is linear."""
        bends = np.abs(np.diff(self.settings[:, :MEASURED], 2, axis=0)).max(axis=(1, 2)) > 1e-9
        losses = [k - before for k in self.lost.values() for before in (0, 1)]
        steps = sorted({0, *(np.flatnonzero(bends) + 1).tolist(), *losses, self.steps - 1})
        same = (self.settings[steps[1:]] == self.settings[steps[:-1]]).all(axis=(1, 2))
        return [0] + [
            k
            for k, idle in zip(steps[1:], same, strict=True)
            if not idle or k in self.lost.values()
        ]

    def _grid(self):
        data, lines = self.data, self.data["line"]
        grid = _Grid(len(self.dgus), len(self.nodes), len(lines), len(self.channels))
        grid.T, grid.policy = data["sample_time"], POLICIES[data["on_loss"]]
        grid.delay = data["plant"]["input_delay"]
        grid.input_loss = data["plant"].get("message_loss", 0)
        grid.message_delay = max(1, round(data.get("sharing", {}).get("delay", 0) / grid.T))
        grid.lost_at[:] = grid.opens_at[:] = grid.cut_at[:] = [NEVER] * MOST
        for i, (dgu, code) in enumerate(zip(self.dgus, self._controllers, strict=True)):
            grid.R[i], grid.L[i] = dgu["resistance"], dgu["inductance"]
            grid.boost[i] = dgu.get("converter") == "boost"
            for function in ("init", "step", "share"):
                address = getattr(code, f"controller_{function}_double", None)
                getattr(grid, function)[i] = ctypes.cast(address, ctypes.c_void_p)
        ends = [self.ids.index(end) for channel in self.channels for end in channel["between"]]
        grid.unit_at_end[: len(ends)] = ends

        grid.C[: len(self.nodes)] = C = [node["capacitance"] for node in self.nodes]
        G, P, V = (self.settings[:, row] for row in (CONDUCTANCE, POWER, NOMINAL))
        rates = (G + 4 * np.abs(P) / V**2).max(axis=0)[: len(C)] / C
        for k, line in enumerate(lines):
            grid.start[k], grid.end[k] = ends = [self.ids.index(end) for end in line["between"]]
            grid.line_R[k], grid.line_L[k] = R, L = line["resistance"], line["inductance"]
            inverse_C = sum(1 / C[end] for end in ends)
            rates[ends] += R / L + math.sqrt(inverse_C / L) if L else inverse_C / R
        grid.substeps = math.ceil(grid.T * rates.max() / 1.5)
        return grid

    def _go(self, grid, knots, settings, kick=0.0, watch_from=None, arrivals=None, trace=None):
        most = SHARING_WINDOWS if self.channels else WINDOWS
        swings, knots = np.zeros(most), np.array(knots, dtype=ctypes.c_long)
        settings = np.ascontiguousarray(settings)
        windows = self._simulate(
            ctypes.byref(grid),
            ctypes.c_long(len(knots)),
            knots.ctypes,
            settings.ctypes,
            ctypes.c_long(knots[-1] if watch_from is None else watch_from),
            None if arrivals is None else arrivals.ctypes,
            None if trace is None else trace.ctypes,
            ctypes.c_long(most),
            swings.ctypes,
            ctypes.c_double(kick),
        )
        dies_away = windows < most or swings[-20:].max() < swings[: most // 2][-20:].max() / 2
        return self._end(grid, settings[-1], dies_away)

    def _end(self, grid, settings, dies_away):
        units, nodes = len(self.dgus), len(self.nodes)
        lost = np.array(grid.lost_at[:nodes]) != NEVER
        V, current = np.array(grid.V[:nodes]), np.array(grid.I[:units])
        if grid.policy == POLICIES["isolate"]:
            V[lost] = np.nan
        power, nominal = settings[POWER, :nodes], settings[NOMINAL, :nodes]
        duty = np.array(grid.duty[:units])
        least, most = np.array([dgu.get("duty_limits", [0, 1]) for dgu in self.dgus]).T
        at_limit = (duty <= least) | (duty >= most) | (np.abs(current) > (1 - 1e-4) * self.limits)
        if not dies_away:
            fate = "swings"
        elif ((V <= 0) | ((power != 0) & (nominal / 2 > V))).any():
            fate = "sunk"
        else:
            fate = "limited" if at_limit[~lost[:units]].any() else "settles"
        volts, shares = (grid.lowest, grid.highest), (grid.lowest_share, grid.highest_share)
        return End(fate, V, current, volts, shares, np.array(grid.peak[:units]))

    def _idle(self, goal):
        """The grid with no load, and those settings. From there, loads can be brought up slowly."""
        grid, idle = self._grid(), np.zeros_like(goal)
        idle[NOMINAL] = grid.V[:] = [goal[NOMINAL].min()] * MOST
        idle[SOURCE] = self.settings[0, SOURCE]
        for i in range(len(self.dgus)):
            ratio = idle[NOMINAL, i] / idle[SOURCE, i]
            grid.duty[i] = 1 - 1 / ratio if grid.boost[i] else ratio
        return grid, idle

    def point(self, step):
        """The operating point of that step, after a small kick.

        Call `run` first: it finds the duty cycles that are held.
        """
        goal = self.settings[step]
        grid, idle = self._idle(goal)
        for i, lost_at in self.lost.items():
            if lost_at <= step:
                grid.lost_at[i], grid.duty[i] = 0, self._held[i]
        return self._go(grid, [0, APPROACH], [idle, goal], kick=1e-4)

    def _arrivals(self):
        """Which commands reach the plant. A scenario's seed fixes that, so it is input here."""
        plant, arrivals = self.data["plant"], np.ones((self.steps, MOST), dtype=np.uint8)
        chances = np.random.default_rng(plant.get("seed", 0)).spawn(2)[1]
        drawn = chances.random((self.steps, len(self.dgus)))
        arrivals[:, : len(self.dgus)] = drawn >= plant.get("message_loss", 0)
        return arrivals

    def run(self):
        """The scenario, with its last loads kept on. Also the voltages in its own steps."""
        grid, idle = self._idle(self.settings[0])
        grid.channels, grid.input_loss = 0, 0.0  # a run starts at the equilibrium of droop alone
        self._go(grid, [0, APPROACH], [idle, self.settings[0]])
        grid.channels = len(self.channels)
        grid.input_loss = self.data["plant"].get("message_loss", 0)
        for i, step in self.lost.items():
            grid.lost_at[i] = step
        trace = np.zeros((self.steps, MOST))
        end = self._go(grid, range(self.steps), self.settings, 0.0, 0, self._arrivals(), trace)
        self._held = list(grid.duty)
        return end, trace[:, : len(self.nodes)]

    def contingency(self, settings, kind, lost):
        """The whole grid settles at these settings, and then loses a converter, line or channel."""
        grid, idle = self._idle(settings)
        at = APPROACH + (60_000 if self.channels else 10_000)
        if kind == "converter":
            grid.lost_at[self.ids.index(lost)] = at
        elif kind != "intact":
            pairs = [set(each["between"]) for each in self.data[kind]]
            (grid.opens_at if kind == "line" else grid.cut_at)[pairs.index(set(lost))] = at
        if (
            kind == "line"
        ):  # an agent that is left with no line sits out, which firmware cannot know
            for k, channel in enumerate(self.channels):
                grid.cut_at[k] = at if set(channel["between"]) & set(lost) else NEVER
        knots = [0, APPROACH, at + AFTER_A_LOSS]
        return self._go(grid, knots, [idle, settings, settings], watch_from=at)
