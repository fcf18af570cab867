"""The example notebook runs in a real kernel, and shows what its text says."""

import json
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "examples/research.ipynb"
RESULTS = """
import json
print(json.dumps([sweep.reset_index().to_dict("records"), comparison.to_dict("index")]))
"""


@pytest.mark.slow
def test_the_notebook(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(RESULTS))
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in each for each in shown) == 3
    assert sum("text/html" in each for each in shown) == 4
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []

    sweep, comparison = json.loads(outputs[-1].text)
    assert {row["verdict"] for row in sweep} == {"stable"}
    assert min(row["phase margin (°)"] for row in sweep) > 44
    for rate in (10, 20):
        lowest = [row["lowest voltage (V)"] for row in sweep if row["rate (kHz)"] == rate]
        assert lowest[0] > lowest[1] > lowest[2]
    local, central = comparison["local"], comparison["central LQR"]
    assert central["cost"] < local["cost"] < 1.05 * central["cost"]
    assert local["largest input"] <= 0.65
