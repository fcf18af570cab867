"""A design as a researcher handles it: its units, its repr, and its python-control systems."""

import copy
import pickle

import control
import numpy as np
import pytest

import passigrid
from tests.passigrid.verdicts.test_cases import dgu, grid


@pytest.fixture(scope="module")
def design():
    """A converter with an ESR and an extra delay, for which `control.margin` finds no crossover."""
    parasitics = {"esr": 5e-3, "extra_delay": 14e-6, "load_resistance": 10, "current_limit": 20}
    unit = dgu(4e-3, 27e-6, 1e-3, 30, 13, **parasitics)
    return passigrid.design(grid([unit], sample_time=2e-5, name="<b>one"))


def test_a_unit_is_found_by_its_number(design):
    assert design.units[1] is design.units["1"] is design.units.get(1)
    for units in (design.units, pickle.loads(pickle.dumps(design)).units, copy.copy(design).units):
        assert (list(units), 1 in units, 2 in units, units.get(2)) == (["1"], True, False, None)
    with pytest.raises(KeyError, match="no unit 2"):
        design.units[2]


def test_the_repr_says_what_was_found(design):
    radius = f"spectral radius {design.spectral_radius:.6f}"
    assert repr(design) == f"<Design '<b>one': stable, 1 of 1 units certified, {radius}>"


def test_a_notebook_gets_a_table_in_which_names_stay_text(design):
    page = design._repr_html_()
    assert all(part in page for part in ("<table>", "stable", "phase margin", "&lt;b&gt;one"))


def test_the_signals_are_named(design):
    systems = design.closed_loop(), design.loop(1), design.output_impedance(1)
    assert [(system.input_labels, system.output_labels) for system in systems] == [
        (["d_1"], ["V_1", "I_1", "s_1"]),
        (["d_1"], ["return_d_1"]),
        (["Iin_1"], ["V_1"]),
    ]


def test_the_documented_call_gives_the_classical_phase_margin(design):
    L = design.loop(1)
    omega = np.geomspace(1e-5, 0.999, 1000) * np.pi / L.dt
    _, phase, _, crossover = control.margin(control.frd(L, omega))
    there = L(np.exp(1j * crossover * L.dt))
    assert there == pytest.approx(-np.exp(1j * np.radians(phase)), abs=1e-3)
    assert design.to_dict()["phase_margin"]["phase"] <= phase < 50
