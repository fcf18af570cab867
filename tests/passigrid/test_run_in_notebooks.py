"""What a run gives a sweep or a notebook, with no report."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import passigrid
from tests.passigrid.verdicts.test_cases import feeder
from tests.support.cases import event

MARKUP = "<b>hall</b>"


@pytest.fixture(scope="module")
def run():
    network = feeder(event(10, "load", "b", 3), steps=400, name=MARKUP, own={"current_limit": 20})
    return passigrid.simulate(network)


def test_the_summary_needs_no_report(run):
    before = json.loads(json.dumps(run.summary))
    assert before["units"]["1"]["peak_error"] > 0 < before["units"]["1"]["margins"]["phase"]
    assert not (run.folder / "report.html").exists()
    run.report()
    assert before == json.loads((run.folder / "summary.json").read_text())


def test_the_table_and_the_current_are_those_of_the_export(run, tmp_path):
    run.export(tmp_path / "run.csv")
    exported = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    table = run.to_pandas()
    assert tuple(table.columns) == exported.dtype.names
    assert np.array_equal(table.to_numpy(), exported.tolist())
    assert np.array_equal(run.current(1), exported["I_1"])
    assert run.current("1")[-1] == pytest.approx(3, abs=0.01)


def test_what_is_missing_is_named(run, monkeypatch):
    with pytest.raises(KeyError, match="no unit 'b'"):
        run.current("b")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"install passigrid\[pandas\]"):
        run.to_pandas()


def test_the_plot_holds_the_deepest_dip(run):
    figure = run.plot()
    assert pyplot.fignum_exists(figure.number)
    lowest = min(
        min(line.get_ydata()) for line in figure.axes[0].lines if len(line.get_ydata()) > 2
    )
    pyplot.close(figure)
    assert lowest == run.voltage(1).min()


def test_a_notebook_shows_the_verdict_and_keeps_text_as_text(run):
    assert repr(run) == f"<Run '{MARKUP}': stable, completed after 40 ms in 400 samples>"
    page = run._repr_html_()
    assert ("Verdict: stable" in page, "settling time" in page) == (True, True)
    assert (MARKUP in page, "&lt;b&gt;hall" in page) == (False, True)


def test_the_studies_load_on_first_use():
    program = (
        "import sys, passigrid; assert 'numpy' not in sys.modules;"
        " assert callable(passigrid.studies.contingencies)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
