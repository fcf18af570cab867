"""Generation on a bus with no capacitor, whose slope is steep beside the bus's own resistor."""

from coordinator.integration.stepper import WARM_UP, Stepper
from tests.coordinator.plant.two_converters import error_of, grid
from tests.support.cases import event


def test_it_is_collocated_and_agrees_with_an_independent_integration(monkeypatch):
    data = grid([event(WARM_UP + 2, "load", "2", 3)])
    data["bus"] = [{"id": "b", "capacitance": 0, "load_resistance": 7, "load_power": -500}]
    for line in data["line"]:
        line["inductance"] = 5e-5
    ages, in_substeps = [], Stepper._in_substeps

    def noting(stepper, *arguments):
        ages.append(stepper.age)
        return in_substeps(stepper, *arguments)

    monkeypatch.setattr(Stepper, "_in_substeps", noting)
    assert error_of(data, WARM_UP + 20) < 1e-3
    assert max(ages) < WARM_UP
