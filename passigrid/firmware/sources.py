"""Finds one unit's briefing and gain: in a scenario, in a run, or in its agent's own folder."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from agents.certificate.gain import CertifiedGain
from agents.control.pi import CascadedPi
from agents.control.saved import read_controller
from agents.design.overrides import DesignOverride
from agents.folder import CONTROLLER, LOG, checksum
from coordinator.briefing import BriefingWriter
from coordinator.plant.factory import make_plant
from passigrid.analysis.unit_designs import design_one
from passigrid.errors import RunError, UsageError
from passigrid.results.audit.reading import log_records
from passigrid.results.record import Record
from protocol.messages import Briefing, Decision, Proposal
from protocol.verdicts import explain
from scenarios.errors import listed, quote
from scenarios.schema import Scenario
from scenarios.values import names


class Refused(Exception):
    """The unit has no gain that passes the check."""


@dataclass(frozen=True)
class Source:
    """What firmware is written from.

    The code follows from `briefing` and `controller` alone. A scenario adds to its comments.
    """

    briefing: Briefing
    controller: CertifiedGain | CascadedPi
    scenario: Scenario | None = None

    @property
    def label(self) -> str:
        unit = self.briefing.unit
        return self.scenario.label(unit) if self.scenario else unit

    def whole_briefing(self) -> Briefing:
        """Return the briefing with the unit's delay and parasitics, where those are known.

        Only `exact` tells them to an agent, but a scenario has them under any certificate.
        """
        if self.briefing.exact or not self.scenario:
            return self.briefing
        i = self.scenario.ids.index(self.briefing.unit)
        exact = BriefingWriter(make_plant(self.scenario)).exact_part(i)
        return self.briefing.model_copy(update={"exact": exact})


def _index(scenario: Scenario, name: str | None) -> int:
    """Return the index of the DGU of this name. Raises UsageError if there is none."""
    if not scenario.dgu:
        raise UsageError(f"{scenario.name} is a network of subsystems, and firmware is for a DGU")
    unit = scenario.find(name)
    if unit not in scenario.ids:
        known = listed([scenario.label(unit) for unit in scenario.ids], 20)
        asked = "--unit is needed" if name is None else f"there is no DGU {quote(name)}"
        raise UsageError(f"{asked}: {scenario.name} has {known}")
    return scenario.ids.index(str(unit))


def from_scenario(
    scenario: Scenario, name: str | None, overrides: Mapping[str, DesignOverride]
) -> Source:
    """Design this one unit, for the links that it has at the start."""
    i = _index(scenario, name)
    briefing = BriefingWriter(make_plant(scenario)).briefing(i)
    outcome = design_one(briefing, overrides.get(briefing.unit))
    is_certified = outcome.verdict.status == "certified"
    if not (is_certified and isinstance(outcome.controller, CertifiedGain | CascadedPi)):
        raise Refused(f"unit {scenario.label(briefing.unit)}: {explain(outcome.verdict, briefing)}")
    return Source(briefing, outcome.controller, scenario)


def from_run(folder: Path, name: str | None) -> Source:
    """Read the gain that the unit held last in a run, and the run's scenario."""
    record = Record(folder)
    i = _index(record.scenario, name)
    if not (record.agent_folder(i) / LOG).exists():
        raise RunError(
            f"{folder} has no log of agent {record.ids[i]}. If that agent ran elsewhere,"
            " name its own folder instead"
        )
    return replace(from_agent(record.agent_folder(i), record.ids[i]), scenario=record.scenario)


def _last_briefing(folder: Path) -> Briefing:
    """Return the agent's briefing, with the links of the last change that went ahead.

    The check says nothing of limits, so the log's checksums have to vouch for those.
    """
    briefing, proposal, chain = None, None, ""
    for number, record in enumerate(log_records(folder), 1):
        written = record.pop("checksum", None)
        chain = checksum("" if record["event"] == "started" else chain, record)
        if written != chain:
            raise RunError(f"{folder / LOG}: line {number} does not match its checksum")
        try:
            match record["event"]:
                case "briefing":
                    briefing, proposal = Briefing.model_validate(record.get("received")), None
                case "proposal":
                    proposal = Proposal.model_validate(record.get("received"))
                case "decision" if briefing and proposal:
                    if Decision.model_validate(record.get("received")).commit:
                        briefing = briefing.model_copy(update={"neighbours": proposal.neighbours})
        except ValidationError:
            raise RunError(
                f"{folder / LOG}: line {number} is no {record['event']} that this release reads"
            ) from None
    if briefing is None:
        raise RunError(f"{folder / LOG} holds no briefing: its agent never joined a run")
    return briefing


def _names_unit(name: str, unit: str) -> bool:
    with suppress(ValueError):
        return names.key(names.typed(name)) == unit
    return False


def from_agent(folder: Path, name: str | None) -> Source:
    """Read the gain that an agent held last, from nothing but its own folder."""
    briefing = _last_briefing(folder)
    if name is not None and not _names_unit(name, briefing.unit):
        raise UsageError(f"{folder} is the folder of unit {briefing.unit}, not of {quote(name)}")
    try:
        controller, notes = read_controller(folder / CONTROLLER)
    except FileNotFoundError:
        raise Refused(f"unit {briefing.unit} holds no gain: {folder} has no {CONTROLLER}") from None
    except ValueError as error:
        raise Refused(str(error)) from None
    if notes.get("status") == "uncertified":
        raise Refused(f"unit {briefing.unit} ran with a given controller that is NOT CERTIFIED")
    if not isinstance(controller, CertifiedGain | CascadedPi):
        raise Refused(f"unit {briefing.unit} has a {controller.kind} controller, which has no C")
    return Source(briefing, controller)
