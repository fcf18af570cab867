"""The table of events agrees with the schema, with the plant and with itself."""

import pytest

import passigrid
from gridmodels.loads import Loads
from scenarios.events import EVENT_KINDS, JOURNAL, SETTINGS, SWITCHES, effect_of, is_disturbance
from scenarios.grid.timeline import LIMITS
from scenarios.schema import Bus, Dgu
from tests.support.cases import bundled, entries, event

OF_DGUS = [kind for kind, setting in SETTINGS.items() if setting.of_dgus]


@pytest.mark.parametrize("kind", OF_DGUS)
def test_a_setting_names_a_key_and_a_quantity(kind):
    setting = SETTINGS[kind]
    assert setting.key in Dgu.model_fields
    assert (setting.key in Bus.model_fields) == setting.at_load_buses
    assert setting.quantity in (*Loads._fields, "source", *LIMITS)


@pytest.mark.parametrize("kind", OF_DGUS)
def test_a_setting_is_read_in_its_unit_and_range_and_is_journalled(kind):
    setting = SETTINGS[kind]
    network = bundled(steps=3, event=[event(1, kind, 2, f"0.06 k{setting.symbol}")])
    (entry,) = entries(passigrid.simulate(network), kind)
    assert (entry["step"], entry["unit"], entry["value"]) == (1, "2", pytest.approx(60))
    if setting.positive or setting.quantity in LIMITS:
        cause = "must be positive" if setting.positive else "must not be negative"
        with pytest.raises(passigrid.ScenarioError, match=cause):
            bundled(event=[event(1, kind, 2, -1)])
    else:
        bundled(event=[event(1, kind, 2, -1)])


@pytest.mark.parametrize("kind", SWITCHES)
def test_a_switch_leaves_an_entry_with_its_own_effect(kind):
    switch = SWITCHES[kind]
    effect = JOURNAL[switch.entry]
    assert (effect.part, effect.on) == (switch.part, switch.on)
    assert is_disturbance(switch.entry)


def test_an_unknown_kind_is_no_event_and_has_no_effect():
    with pytest.raises(passigrid.ScenarioError, match="kind"):
        bundled(event=[event(1, "lightning", 2)])
    assert "lightning" not in EVENT_KINDS
    assert (effect_of("lightning").part, is_disturbance("lightning")) == (None, False)
