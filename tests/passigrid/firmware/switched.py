"""Compiled controllers around switched converters in ngspice, through its shared library.

Each converter is a half bridge of two switches, which compare its duty cycle with a triangle.
A sample is taken at the triangle's peak, in the middle of the low switch's time, where the current
is at its mean. The means are integrals over ngspice's own time points.
"""

import ctypes
import ctypes.util
import multiprocessing
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from typing import NamedTuple

import numpy as np

from passigrid.results.record import Record

_ON = 1e-3  # Ohm, of a closed switch. It is part of the converter's R.
_SHORTEST = 1e-3  # of a PWM period
_EDGE = 1e-5  # of a PWM period: time points are forced this near to each side of an edge


def library():
    return ctypes.util.find_library("ngspice")


class _Value(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("real", c_double))  # and more, which we do not read


class _Values(ctypes.Structure):
    _fields_ = (("count", c_int), ("index", c_int), ("values", POINTER(POINTER(_Value))))


class Trace(NamedTuple):
    """A row for each step, and a column for each converter. The means are of the step before."""

    voltage: np.ndarray
    current: np.ndarray
    mean_voltage: np.ndarray
    duty: np.ndarray
    voltage_ripple: np.ndarray  # peak to peak, in the last step
    current_ripple: np.ndarray


def _setting(scenario, node, kind, first):
    """An expression in time, for a load and its steps."""
    text = repr(first)
    for event in scenario.event:
        if (event.unit, event.kind) == (node.id, kind):
            text = f"(time > {event.step * scenario.sample_time} ? {event.value} : {text})"
    return text


def netlist(record, pulses, points):
    """The run's grid in its first state, with `pulses` PWM periods a step."""
    scenario, first = record.scenario, record.read(0, 1)
    assert all(e.kind in ("load-power", "load-resistance") and not e.ramp for e in scenario.event)
    nodes, period = [*scenario.dgu, *scenario.bus], scenario.sample_time / pulses
    V = [*first["x"][0, 0::3], *(first["bus"][0] if scenario.bus else ())]
    place = {node.id: i for i, node in enumerate(nodes)}
    lines = [
        "switched microgrid",
        f".model switch sw ron={_ON} roff=1e9 vt=0",
        f"Bcarrier carrier 0 V=abs(2 * (time / {period} - floor(time / {period})) - 1)",
    ]
    for i, dgu in enumerate(scenario.dgu):
        lines += [
            f"Vsource{i} source{i} 0 {dgu.source_voltage}",
            f"Vduty{i} duty{i} 0 external",  # with a dc value too, ngspice 39 crashes
            f"Bgate{i} gate{i} 0 V=min(max((v(duty{i}) - v(carrier)) / {_SHORTEST / 2}, -1), 1)",
            f"Shigh{i} source{i} bridge{i} gate{i} 0 switch",
            f"Slow{i} bridge{i} 0 0 gate{i} switch",
            f"R{i} bridge{i} coil{i} {dgu.resistance - _ON}",
            f"L{i} coil{i} bus{i} {dgu.inductance} ic={first['x'][0, 3 * i + 1]}",
            f".save v(bus{i}) i(L{i})",
        ]
    for i, node in enumerate(nodes):
        R = _setting(scenario, node, "load-resistance", node.load_resistance or 1e12)
        P = _setting(scenario, node, "load-power", node.load_power)
        lines += [
            f"C{i} bus{i} 0 {node.capacitance} ic={V[i]}",
            f"Bload{i} bus{i} 0 I={node.load_current} + v(bus{i}) / {R} + {P} / max(v(bus{i}), 1)",
            f".ic v(bus{i})={V[i]}",
        ]
    for k, line in enumerate(scenario.line):
        a, b = (place[end] for end in line.between)
        end = f"tap{k}" if line.inductance else f"bus{b}"
        lines.append(f"Rline{k} bus{a} {end} {line.resistance}")
        if line.inductance:
            current = (V[a] - V[b]) / line.resistance
            lines.append(f"Lline{k} {end} bus{b} {line.inductance} ic={current}")
    stop = (record.steps - 0.5) * scenario.sample_time
    return [*lines, ".options reltol=1e-6", f".tran {period / points} {stop} uic", ".end"]


class _Board:
    """What lies between the circuit and the code: the ADC, and the PWM's registers."""

    def __init__(self, record, codes, pulses, spice):
        self._scenario, self._codes, self._pulses = record.scenario, codes, pulses
        self._spice, first = spice, record.read(0, 1)
        self._now = np.array([first["x"][0, 0::3], first["x"][0, 1::3]])
        self._time, self._area, self._points = 0.0, 0 * self._now, []
        self._queue = [first["u"][0].tolist()] * self._scenario.plant.input_delay
        self._columns, self.rows = None, []
        for code, sample, duty in zip(codes, self._samples(self._now), first["u"][0], strict=True):
            code.init(sample, duty)
        self._control(self._now)

    def _samples(self, means):
        settings = [(dgu.load_current, dgu.reference) for dgu in self._scenario.dgu]
        return np.column_stack([*self._now, *means, settings])

    def _control(self, means):
        pairs = zip(self._codes, self._samples(means), strict=True)
        self._queue.append([code.step(sample) for code, sample in pairs])
        wanted = self._queue.pop(0)
        # As in a real PWM, no pulse or gap is shorter than a least one. So no gate moves at the
        # instant at which the duty cycle jumps, where ngspice would shrink its step for ever.
        self.duty = np.clip(wanted, _SHORTEST, 1 - _SHORTEST).tolist()
        self.rows.append([*self._now, means[0], wanted])

    def plan(self):
        """Make ngspice stop at this step's edges, and at its end."""
        step, T = len(self.rows) - 1, self._scenario.sample_time
        edges = [(1 + side * duty) / 2 for duty in self.duty for side in (-1, 1)]
        for pulse in range(self._pulses):
            for at in (edge + side * _EDGE for edge in edges for side in (-1, 1)):
                if _EDGE < at < 1 - _EDGE:
                    self._spice.ngSpice_SetBkpt(c_double((step + (pulse + at) / self._pulses) * T))
        self._spice.ngSpice_SetBkpt(c_double((step + 1) * T))

    def accept(self, data):
        values, T = data.values, self._scenario.sample_time
        if self._columns is None:
            names = [values[k].contents.name.decode().lower() for k in range(data.count)]
            units = range(len(self._codes))
            wanted = ["time", *(f"bus{i}" for i in units), *(f"l{i}#branch" for i in units)]
            self._columns = [names.index(name) for name in wanted]
            self.plan()
        time, *signals = (values[k].contents.real for k in self._columns)
        now = np.reshape(signals, (2, -1))
        self._area += (now + self._now) * ((time - self._time) / 2)
        self._time, self._now = time, now
        self._points.append(now)
        if time >= (len(self.rows) - 1e-9) * T:
            self._control(self._area / T)
            self.ripple = np.ptp(self._points, axis=0)
            self._area, self._points = 0 * now, []
            self.plan()


def _simulate(folder, codes, pulses, points):
    record, spice, said = Record(folder), ctypes.CDLL(library()), []
    board = _Board(record, codes, pulses, spice)

    @CFUNCTYPE(c_int, c_char_p, c_int, c_void_p)
    def hear(text, *_):
        said.append(text.decode(errors="replace"))
        return 0

    @CFUNCTYPE(c_int, c_int, c_bool, c_bool, c_int, c_void_p)
    def leave(*_):
        return 0

    @CFUNCTYPE(c_int, POINTER(_Values), c_int, c_int, c_void_p)
    def accept(data, *_):
        board.accept(data.contents)
        return 0

    @CFUNCTYPE(c_int, c_void_p, c_int, c_void_p)
    def begin(*_):  # without this one, ngspice sends no data
        return 0

    @CFUNCTYPE(c_int, POINTER(c_double), c_double, c_char_p, c_int, c_void_p)
    def duty(value, time, name, *_):
        value[0] = board.duty[int(name[len("vduty") :])]
        return 0

    lines = [line.encode() for line in netlist(record, pulses, points)]
    spice.ngSpice_Init(hear, None, leave, accept, begin, None, None)
    spice.ngSpice_Init_Sync(duty, None, None, None, None)
    spice.ngSpice_Circ((c_char_p * (len(lines) + 1))(*lines, None))
    spice.ngSpice_Command(b"run")
    assert len(board.rows) == record.steps, "\n".join(said)
    return Trace(*np.transpose(board.rows, (1, 0, 2)), *board.ripple)


def cosimulate(run, codes, pulses=1, points=50, timeout=200):
    """The run's scenario again, switched. `points` is the least number of time points in a PWM
    period. ngspice has global state and no deadline, so it gets a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(_simulate, (run.folder, codes, pulses, points)).get(timeout)
