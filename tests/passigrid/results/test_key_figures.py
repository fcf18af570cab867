"""The terminal and the pages lead with what an engineer signs, and give times for samples."""

import re
from pathlib import Path

import pytest

from passigrid.results.sentences.key_figures import key_figure_note, key_figure_rows
from tests.passigrid.verdicts.test_cases import feeder
from tests.support.cases import event, save

ORDER = "verdict: unmet", "lowest voltage", "not met", "highest voltage", "peak current"
ORDER += "recovery", "phase margin", "stability and proofs", "spectral radius"


def text_of(page):
    body = Path(page).read_text("utf-8").split("<body>")[1].split("<h2>Privacy audit")[0]
    return re.sub(r"<[^>]*>", " ", body)


def assert_leads_with_the_figures(text):
    rest = text.lower()
    assert rest.index("spectral radius") > rest.index("stability and proofs")
    for words in ORDER:
        rest = rest[rest.index(words) :]
    assert not re.search(r"\bsteps? \d", text)
    assert re.search(r"\d A of 20 A", text)


@pytest.mark.slow
def test_every_page_leads_with_the_same_figures(cli, tmp_path):
    keys = {"own": {"current_limit": 20}, "require": {"voltage": [47.5, 50]}, "steps": 400}
    path = save(feeder(event(100, "load", "b", 8), **keys), tmp_path)
    designed = cli("design", path, "--out", "review")
    ran = cli("run", path, "--in-process", "--out", "run")
    texts = designed.out, ran.out, text_of("review/design.html"), text_of("run/report.html")
    for text in texts:
        assert_leads_with_the_figures(text)
    lowest = {re.search(r"owest voltage\s+([\d.]+ V)", text)[1] for text in texts}
    assert len(lowest) == 1
    # One converter has one phase margin. The proved error is no second one.
    review = texts[2].split("Stability and proofs")[0]
    assert len(set(re.findall(r"[\d.]+°", review))) == 1


def requirement(name, required, value, met, symbol="V"):
    row = {"name": name, "required": required, "value": value, "met": met, "symbol": symbol}
    return row | {"at": "b", "when": "2 ms"}


def test_a_row_shows_the_bus_that_breaks_its_requirement():
    """The lowest voltage is that of a 24 V bus, but a 48 V bus is further under its own window."""
    lowest = {"bus": "a", "voltage": 23.9, "share": 0.996, "when": "0 s"}
    required = [requirement("lowest_voltage", 45.6, 44.0, False)]
    assert key_figure_rows({"lowest_voltage": lowest, "requirements": required}).rows == [
        ["lowest voltage", "44 V", "b, at 2 ms", "at least 45.6 V: NOT MET"]
    ]


def test_what_is_not_known_is_not_met():
    recovery = {"bus": "b", "duration": None, "at_least": 0.004, "when": "2 ms"}
    required = [
        requirement("recovery", 0.01, None, None, "s"),
        requirement("phase_margin", 40, None, None, "°"),
    ]
    assert key_figure_rows({"recovery": recovery, "requirements": required}).rows == [
        ["recovery", "over 4 ms", "b, after the event at 2 ms", "at most 10 ms: NOT CHECKED"],
        ["phase margin", "-", "", "at least 40°: NOT CHECKED"],
    ]


def test_figures_at_equilibrium_are_said_to_be_so():
    result = {"lowest_voltage": {"voltage": 48}, "simulated": False}
    assert "not simulated" in key_figure_note(result)
    assert key_figure_note(result | {"simulated": True}) == ""
