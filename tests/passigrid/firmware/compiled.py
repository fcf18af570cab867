"""Compiled controllers, and two ways to hold them against the agents."""

import ctypes
import json
import shlex
import subprocess
from contextlib import closing

import numpy as np

from coordinator.lockstep import LockStep, RunOptions
from coordinator.plant.factory import make_plant
from coordinator.recording.recorder import Recorder
from passigrid.firmware.sources import from_run
from passigrid.firmware.writer import generate, write
from passigrid.results.record import Record
from passigrid.running.new_folder import claim
from passigrid.runs import Run
from protocol.messages import Start, Verdict

STRICT = shlex.split(
    "-std=c99 -pedantic -Wall -Wextra -Wconversion -Wdouble-promotion -Wshadow -Wundef -Wcast-qual"
    " -Wfloat-equal -Wstrict-prototypes -Wmissing-prototypes -Wunused-macros -Wvla -Werror"
)
FLOAT = "-DCONTROLLER_FLOAT"


def call(*arguments):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Compiled:
    """A sample is the six numbers of a controller_sample, in the order of its declaration."""

    def __init__(self, folder, *flags):
        self._made_from = folder, *flags
        library = folder / f"controller{''.join(flags)}.so"
        if not library.exists():
            # Linked apart, or -ffast-math would change the arithmetic of this whole process.
            source, part = folder / "controller.c", library.with_suffix(".o")
            call("gcc", *STRICT, "-O2", *flags, "-fPIC", "-c", source, "-o", part)
            call("gcc", "-shared", "-nostdlib", part, "-o", library)
        self._code = ctypes.CDLL(str(library))
        self._real = self._code.controller_step.restype = (
            ctypes.c_float if FLOAT in flags else ctypes.c_double
        )
        self.state = (self._real * 128)(*[np.nan] * 128)  # so that a field which init forgets shows

    def __reduce__(self):
        return Compiled, self._made_from

    def __deepcopy__(self, memo):
        twin = Compiled(*self._made_from)
        twin.state[:] = self.state
        return twin

    def init(self, sample, duty):
        self._code.controller_init(self.state, (self._real * 6)(*sample), self._real(duty))

    def step(self, sample):
        return self._code.controller_step(self.state, (self._real * 6)(*sample))

    def _set(self, setter, *values):
        return getattr(self._code, f"controller_set_{setter}")(self.state, *map(self._real, values))

    def set_source(self, volts):
        return self._set("source", volts)

    def set_limits(self, low, high):
        return self._set("limits", low, high)

    def set_available_power(self, watts):
        return self._set("available_power", watts)

    def share(self, sample, heard):
        """What it says. Each is three numbers for each peer."""
        function = f"controller_share_{'float' if self._real is ctypes.c_float else 'double'}"
        heard, said = ((self._real * len(heard))(*heard) for _ in range(2))
        getattr(self._code, function)(self.state, (self._real * 6)(*sample), heard, said)
        return list(said)


def compile_source(source, out, *flags):
    if not out.exists():
        write(generate(source), out)
    return Compiled(out, *flags)


def compile_run(run, out, *flags, units=None):
    """Each unit's controller, from the run's folder."""
    units = units or run.network.ids
    for unit in units:
        if not (out / unit).exists():
            write(generate(from_run(run.folder, unit)), out / unit)
    return [Compiled(out / unit, *flags) for unit in units]


def _sample(dgu, now, before, applied=0.0):
    """From two rows of V, I, s, load and reference. The plant's s grows by the mean of
    V - V_ref + droop I, so any mean current has one mean voltage that goes with it. `applied`
    is the duty cycle between the two rows."""
    V, current, s, load, reference = now
    if before is None:
        return V, current, np.nan, np.nan, load, reference
    mean_current = (current + before[1]) / 2
    output = mean_current * (1 - applied if dgu.converter in ("boost", "buck-boost") else 1)
    mean_voltage = s - before[2] + before[4] - (dgu.droop or 0.0) * output
    return V, current, mean_voltage, mean_current, load, reference


def replay(run, i, code):
    """Feed unit i's recorded samples to `code`, with no plant. Gives its answers and messages,
    and the agent's, from the agent's first take-over to the run's end."""
    record = Record(run.folder)
    rows, dgu = record.read(0, record.steps), record.scenario.dgu[i]
    table = np.column_stack([run.states(dgu.id), rows["load"][:, i], rows["reference"][:, i]])
    answers = rows.get("command", rows["u"])[:, i]
    lines = (record.agent_folder(i) / "log.jsonl").read_text().splitlines()
    starts = {
        entry["received"]["step"]: entry["received"]["u"][0]
        for entry in map(json.loads, lines)
        if entry["event"] == "start"
    }
    losses = {e["step"] for e in record.entries if e["kind"] == "lost" and e["unit"] == dgu.id}
    ends = make_plant(record.scenario).channels.ends[i]
    mail = slice(3 * ends.start, 3 * ends.stop)
    pairs, before, running = [], None, False
    for step, row in enumerate(table):
        running = running and step not in losses
        if step in starts:
            before, running = None, True
            # The first take-over comes before any event of step 0.
            found = row if step else (*row[:3], dgu.load_current, dgu.reference)
            code.init(_sample(dgu, found, None), starts[step])
        if running:
            sample = _sample(dgu, row, before, rows["u"][step - 1, i])
            if mail.stop > mail.start:
                said = code.share(sample, rows["heard"][step, mail])
                pairs += zip(said, rows["said"][step, mail], strict=True)
            pairs.append((code.step(sample), answers[step]))
            before = [*row[:4], row[4] + (rows["correction"][step, i] if "said" in rows else 0)]
    return np.array(pairs).T


class _Fleet:
    """Compiled controllers in the agents' place."""

    def __init__(self, plant, codes):
        self._plant, self._codes, self._before = plant, codes, {}

    def _row(self, i):
        plant, signals = self._plant, self._plant.signals()
        return *plant.z[plant.layout.x[i]].tolist(), signals["load"][i], signals["reference"][i]

    def enlist(self, step, briefings):
        return dict.fromkeys(briefings, Verdict(status="certified", reused=True))

    def returning(self, step, vacant, brief):
        return {}

    def tell(self, i, message):
        if isinstance(message, Start):
            self._codes[i].init(_sample(None, self._row(i), None), message.u[0])
            self._before[i] = None

    def exchange(self, step, x, v, u, communication=None):
        for i, before in self._before.items():
            row = self._before[i] = self._row(i)
            dgu, applied = self._plant.scenario.dgu[i], self._plant.u[i]
            u[i] = self._codes[i].step(_sample(dgu, row, before, applied))
        return {}

    def kill(self, i):
        self._before.pop(i, None)

    def restart(self, i):
        """Its controller takes over at the next Start."""

    def stop(self, status):
        self._before.clear()


def close_the_loop(network, codes, folder):
    """Run a network on the plant server's own loop, with `codes` in the agents' place."""
    scenario = network._scenario
    plant = make_plant(scenario)
    with closing(Recorder(claim(scenario, folder), lambda entry: None)) as recorder:
        LockStep(plant, _Fleet(plant, codes), recorder, RunOptions()).run(
            transport="memory", run=None
        )
    return Run(folder)
