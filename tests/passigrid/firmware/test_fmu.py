"""The FMU, as FMPy validates it, loads it and closes the loop on it."""

import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import passigrid
from passigrid.firmware.fmu import build_fmu
from passigrid.firmware.fmu_description import MESSAGE_FIELDS, SAMPLE_FIELDS
from passigrid.firmware.sources import from_run
from passigrid.firmware.writer import generate
from tests.passigrid.firmware.compiled import STRICT, call, close_the_loop, replay
from tests.support.cases import bundled, event, pair


class Imported:
    """An FMU in FMPy, with the methods of a compiled controller."""

    def __init__(self, path):
        self.description = description = fmpy.read_model_description(path)
        self.T = float(description.defaultExperiment.stepSize)
        self._references = {v.name: v.valueReference for v in description.modelVariables}
        self.folder = fmpy.extract(path, path.with_suffix(""))
        self.fmu = FMU2Slave(
            guid=description.guid,
            unzipDirectory=self.folder,
            modelIdentifier=description.coSimulation.modelIdentifier,
        )
        self.fmu.instantiate()

    def set(self, **values):
        self.fmu.setReal([self._references[name] for name in values], list(values.values()))

    def get(self, name):
        return self.fmu.getReal([self._references[name]])[0]

    def init(self, sample, duty=-1.0, start=0.0):
        self.fmu.reset()
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.set(initial_duty=duty, **dict(zip(SAMPLE_FIELDS, sample, strict=True)))
        self.fmu.exitInitializationMode()
        self.time = start

    def advance(self, length):
        self.fmu.doStep(self.time, length)
        self.time += length

    def step(self, sample):
        self.set(**dict(zip(SAMPLE_FIELDS, sample, strict=True)))
        self.advance(self.T)
        return self.get("duty")


def export(run, unit, folder, name="controller"):
    source = from_run(run.folder, unit)
    fmu = build_fmu(source, generate(source, name))
    (path := folder / f"{unit}-{fmu.file_name}").write_bytes(fmu.archive)
    return path


@pytest.fixture(scope="module")
def run():
    """Two converters with two samples of delay. The load takes the first to its limit."""
    network = pair(
        "ferguson48",
        dgu={"current_limit": 45, "droop": 0.05},
        plant={"input_delay": 2},
        event=[event(10, "load", 1, 50), event(150, "load", 1, 5)],
        steps=300,
    )
    return passigrid.simulate(network)


@pytest.fixture
def fmus(tool, run, tmp_path):
    tool("gcc")
    return [export(run, unit, tmp_path, f"unit_{unit}") for unit in run.network.ids]


def at_rest(run, volts=0.0):
    V, current, _ = run.states("1")[0]
    dgu = run.network.to_dict()["dgu"][0]
    return V + volts, current, V + volts, current, dgu["load_current"], dgu["reference"]


def test_it_is_valid_and_closes_the_loop_as_the_agents_do(run, fmus, tmp_path):
    assert [validate_fmu(str(path)) for path in fmus] == [[], []]
    again = close_the_loop(run.network, [Imported(path) for path in fmus], tmp_path / "again")
    assert np.ptp(run.inputs()) > 0.05
    assert np.abs(again.inputs() - run.inputs()).max() < 1e-9
    assert np.abs(again.states() - run.states()).max() < 1e-9


def test_the_applied_duty_is_late_by_the_delay_whatever_the_communication_step(run, fmus):
    fmu = Imported(fmus[0])
    for parts in (1, 4):
        fmu.init(at_rest(run), start=3.0)
        assert fmu.get("applied_duty") == pytest.approx(run.inputs()[0, 0], abs=1e-9)
        computed, applied = [], []
        for k in range(12):
            fmu.set(voltage=at_rest(run, -0.01 * k)[0])
            for _ in range(parts):
                applied.append(fmu.get("applied_duty"))
                fmu.advance(fmu.T / parts)
            computed.append(fmu.get("duty"))
        assert len(set(computed)) == 12
        assert applied[2 * parts :] == np.repeat(computed[:-2], parts).tolist()


def test_a_step_over_two_samples_is_refused_with_the_sample_time(run, fmus, capfd):
    fmu = Imported(fmus[0])
    fmu.init(at_rest(run))
    with pytest.raises(FMICallException):
        fmu.advance(2 * fmu.T)
    assert "longer than the controller's sample time of 0.0001 s" in capfd.readouterr().out


def test_a_saved_state_repeats_the_step_and_a_bad_sample_is_counted(run, fmus):
    fmu = Imported(fmus[0])
    fmu.init(at_rest(run))
    fmu.step(at_rest(run))
    saved, time = fmu.fmu.getFMUstate(), fmu.time
    first = fmu.step(at_rest(run, -0.1))
    assert fmu.step(at_rest(run, np.nan)) == first
    assert fmu.get("rejected") == 1
    fmu.fmu.setFMUstate(saved)
    fmu.time = time
    assert fmu.step(at_rest(run, -0.1)) == first
    fmu.fmu.freeFMUstate(saved)


def test_its_sources_compile_with_no_warning_and_without_a_copy_of_the_standard(fmus, tmp_path):
    with zipfile.ZipFile(fmus[0]) as archive:
        assert not [name for name in archive.namelist() if "fmi2Functions" in name]
        archive.extractall(tmp_path / "unpacked")
    headers = fmpy.__path__[0] + "/c-code"
    sources = (tmp_path / "unpacked/sources").glob("*.c")
    call("gcc", *STRICT, "-isystem", headers, "-fsyntax-only", *sources)


def test_with_no_compiler_it_still_carries_its_sources(run, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    source = from_run(run.folder, "1")
    fmu = build_fmu(source, generate(source))
    assert (fmu.binary, fmu.no_binary_because) == (None, "there is no no-such-compiler")
    assert b"sources/controller_fmi2.c" in fmu.archive
    assert b"binaries/" not in fmu.archive


class Sharing(Imported):
    """The FMU exchanges its messages within a step, so `share` takes the step early."""

    def share(self, sample, received):
        ends = [f"{k + 1}_{field}" for k in range(len(received) // 3) for field in MESSAGE_FIELDS]
        self.set(**{f"received_{end}": value for end, value in zip(ends, received, strict=True)})
        super().step(sample)
        return [self.get(f"sent_{end}") for end in ends]

    def step(self, sample):
        return self.get("duty")


def test_it_shares_current_as_its_agent_does(tool, tmp_path):
    tool("gcc")
    run = passigrid.simulate(bundled("turan48"), steps=300)
    path = export(run, run.network.ids[0], tmp_path)
    assert validate_fmu(str(path)) == []
    ours, agents = replay(run, 0, Sharing(path))
    assert np.abs(ours - agents).max() < 1e-9


def test_the_command_writes_it_once_and_never_over_another(cli, tool, run, tmp_path):
    tool("gcc")
    command = ["firmware", str(run.folder), "--unit", "1", "--fmu", "--out", str(tmp_path)]
    done = cli(*command)
    assert not done.code
    assert "with its C sources and a binary" in " ".join(done.out.split())
    written = tmp_path / "controller.fmu"
    assert validate_fmu(str(written)) == []
    before = written.read_bytes()
    assert cli(*command).code == 2
    assert written.read_bytes() == before
