"""The words for margins that miss their goals."""

from collections.abc import Sequence

import numpy as np

from agents.certificate.unit import UnitModel, ranges_of
from agents.margins.loop import Margins
from agents.margins.worst_case import Parasitics, goals_of, is_dgu, noise_of, worst_case_loads
from gridmodels.linear import StateSpace
from protocol.messages import Briefing
from scenarios.errors import listed


def missed_goals(briefing: Briefing, margins: Margins, slack: float = 0.0) -> str:
    """Return the goals that these margins miss by more than the share `slack`; or nothing."""
    return " and ".join(goals_of(briefing).missed(margins, slack).values())


@np.errstate(all="ignore")
def worst_trial(briefing: Briefing, controller: StateSpace) -> str:
    """Return the worst-case load under which a unit has its least disk margin."""
    inputs = range(len(controller.D))
    disks = [
        [
            loaded.loop(controller, noise_of(briefing)).margins(inputs).disk
            for loaded in worst_case_loads(unit, Parasitics.of(briefing))
        ]
        for unit in ranges_of(briefing) or [UnitModel.of(briefing)]
    ]
    against_neighbours, alone = np.min(disks, axis=0)
    if against_neighbours < alone:
        trial = "with its neighbours swinging against it"
    elif is_dgu(briefing):
        trial = "alone, with only its own capacitor and its own constant power"
    else:
        trial = "alone"
    return f"{trial}, at a corner of its ranges" if ranges_of(briefing) else trial


def _also_thin(names: Sequence[str]) -> str:
    return f" Also thin: unit {listed(names, 3)}." if names else ""


def warning_by_itself(names: Sequence[str], missed: str, trial: str, advice: str) -> str:
    """Warn of units that are thin under their worst-case loads. The words are on the first."""
    return (
        f"Thin margins: unit {names[0]} has {missed}. Its worst trial is not this network, but the"
        f" unit {trial}.{_also_thin(names[1:])} {advice}"
    )


def warning_in_network(names: Sequence[str], missed: str) -> str:
    """Warn of units that are thin only in this network. `missed` is about the first."""
    return (
        f"Thin margins in this network: unit {names[0]} has {missed}.{_also_thin(names[1:])} The"
        " gain has more by itself: look for a resonance of the lines, or of a bus's constant power."
    )
