"""Whether a design holds inside its `tolerance`, whose certificate is only about the corners.

The claim is about every gain that the events put in force, each with the strongest links that it
meets, and with the passivity index that the load buses need of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome
from agents.certificate.unit import degrees
from agents.control.kinds import proof_of
from coordinator.briefing import BriefingWriter
from coordinator.coverage.scope import Caveat
from coordinator.verdict import Finding, finding
from passigrid.analysis import claims
from passigrid.analysis.claims import Assumption, Assumptions
from passigrid.analysis.history import RunHistory
from passigrid.analysis.linear_loop import controlled_units
from passigrid.support.progress import Progress, counted
from protocol.messages import Briefing
from scenarios.errors import listed
from scenarios.schema import Scenario

_MOST_TRIED = 20  # different gains; each takes about a second
_MOST_EXTREMES = 20  # of the loads, at which the assumptions are looked at
_SYMBOLS = {"inductance": "L", "capacitance": "C", "source_voltage": "V_in"}


class ToleranceCheck(TypedDict):
    """A unit's key "tolerance" in a design's JSON."""

    proved: bool  # for all hardware between the corners, and each of the unit's gains
    counter_example: dict[str, Any] | None  # hardware between them that is unstable


@dataclass
class _Service:
    """One gain of one unit, with the most that is asked of it while it is in force."""

    unit: int
    gain: CertifiedGain | None  # None if it has no certificate
    since: int  # a sample
    briefing: Briefing  # with its strongest links
    index: float = 0.0  # the passivity index that the load buses need of it, in S

    @property
    def key(self) -> object:
        """What the outcome of its check depends on."""
        assert self.briefing.exact and self.gain
        links = degrees(self.briefing.neighbours)
        return self.briefing.exact.model_dump_json(), links, self.gain.K.tobytes(), self.index


class _Result(NamedTuple):
    proved: bool = False
    keeps_index: bool = False
    counter_example: dict[str, Any] | None = None


def _has_tolerance(briefing: Briefing) -> bool:
    return bool(briefing.exact and briefing.exact.tolerance)


def _check(service: _Service) -> _Result:
    from agents.design.exact.tolerance import counter_example, proved_between

    briefing, gain = service.briefing, service.gain
    assert gain is not None
    if proved_between(claims.keeping_index(briefing, service.index), gain):
        return _Result(proved=True, keeps_index=True)
    if service.index and proved_between(briefing, gain):
        return _Result(proved=True)
    example = counter_example(briefing, gain.K)
    return _Result(counter_example=example._asdict() if example else None)


def _services(history: RunHistory) -> tuple[list[_Service], bool]:
    """Return every gain in force, and whether the buses' power is covered in every network."""
    replayed = history.replayed_plant()
    plant = replayed.plant
    writer = BriefingWriter(plant)
    services: dict[tuple[int, int], _Service] = {}
    is_covered = True
    for step in sorted({0, *(entry["step"] for entry in history.switches)}):
        replayed.reach(step)
        controllers, verdicts = history.controllers(step), history.verdicts(step)
        units = {i: verdicts.get(plant.wiring.ids[i], {}) for i in controlled_units(plant)}
        needed = claims.needed_indices(plant, {i: units[i].get("reserve") for i in units})
        is_covered &= needed is not None
        for i in units:
            briefing, gain = writer.briefing(i), proof_of(controllers.get(i))
            service = services.setdefault((i, id(gain)), _Service(i, gain, step, briefing))
            if degrees(briefing.neighbours) > degrees(service.briefing.neighbours):
                service.briefing = briefing
            service.index = max(service.index, (needed or {}).get(i, 0.0))
    return list(services.values()), is_covered


def _assumptions_throughout(history: RunHistory) -> Assumptions:
    """Return the assumptions, each of which must hold in every network and at the extreme loads."""
    assumptions = claims.of_scenario(history.scenario)
    replayed = history.replayed_plant()
    extremes = replayed.plant.timeline.extremes(_MOST_EXTREMES, history.steps)
    switchings = (entry["step"] for entry in history.switches)
    for step in sorted({0, *extremes, *switchings, history.steps - 1}):
        replayed.reach(step)
        for assumption, holds in claims.of_operating_point(replayed.plant).items():
            assumptions[assumption] = holds and assumptions.get(assumption, True)
    return assumptions


class ToleranceClaim:
    """The claim that the grid is stable wherever in its tolerance each unit lies.

    `briefings` and `outcomes` are those of the start. `history` is None if a unit has no gain.
    """

    def __init__(
        self,
        scenario: Scenario,
        briefings: Mapping[int, Briefing],
        outcomes: Mapping[int, Outcome],
        history: RunHistory | None,
        progress: Progress,
    ) -> None:
        self._scenario = scenario
        self._results: list[tuple[_Service, _Result]] = []
        self.assumptions: Assumptions = {}
        if not any(map(_has_tolerance, briefings.values())):
            return

        in_force, is_covered = _services(history) if history else ([], True)
        serving = {service.unit for service in in_force}
        idle = [
            _Service(i, proof_of(outcomes[i].controller), 0, briefing)
            for i, briefing in briefings.items()
            if i not in serving
        ]
        certified = {i for i in outcomes if outcomes[i].verdict.status == "certified"}
        checked = [
            service
            for service in in_force + idle
            if _has_tolerance(service.briefing) and service.gain and service.unit in certified
        ]
        known: dict[object, _Result] = {}
        for service in counted(checked, "proving the tolerance", progress):
            if service.key not in known and len(known) < _MOST_TRIED:
                known[service.key] = _check(service)
            self._results.append((service, known.get(service.key, _Result())))

        results = [result for service, result in self._results if service.unit in serving]
        all_certified = serving <= certified and all(service.gain for service in in_force)
        passes = bool(history) and all_certified and all(result.proved for result in results)
        self.assumptions = {Assumption.EVERY_GAIN_PASSES: passes}
        if history and passes:
            self.assumptions |= _assumptions_throughout(history)
            if scenario.bus:
                keep_indices = all(result.keeps_index for result in results)
                self.assumptions[Assumption.BUS_POWER_COVERED] = is_covered and keep_indices

    @property
    def proved(self) -> bool | None:
        """Whether the claim is proved. It is None if the gains pass, but an assumption fails."""
        if not self.assumptions.get(Assumption.EVERY_GAIN_PASSES):
            return False
        return all(self.assumptions.values()) or None

    def unit_json(self, i: int) -> ToleranceCheck | None:
        """Return the key "tolerance" of unit i, which is None if it was not checked."""
        results = [result for service, result in self._results if service.unit == i]
        if not results:
            return None
        examples = (dict(result.counter_example) for result in results if result.counter_example)
        return ToleranceCheck(
            proved=all(result.proved for result in results), counter_example=next(examples, None)
        )

    def to_json(self) -> dict[str, Any]:
        """Return the key that a design has for the whole network."""
        return {"tolerance_assumptions": claims.assumptions_json(self.assumptions)}

    def _name(self, service: _Service) -> str:
        return self._scenario.label(self._scenario.units[service.unit].id)

    @property
    def findings(self) -> list[Finding]:
        """A finding for the first counter-example, if there is one."""
        for service, result in self._results:
            if example := result.counter_example:
                parts = [
                    f"{sign} at {example[key]:.0%}"
                    for key, sign in _SYMBOLS.items()
                    if example[key]
                ]
                text = (
                    f"inside its tolerance, unit {self._name(service)} is unstable with"
                    f" {listed(parts)} (spectral radius {example['spectral_radius']:.4f})"
                )
                return [finding("fragile", text, service.since or None)]
        return []

    @property
    def warnings(self) -> list[str]:
        """A warning that names the units whose tolerance is not proved, if there are any."""
        unproved = (self._name(service) for service, result in self._results if not result.proved)
        if not (names := list(dict.fromkeys(unproved))):
            return []
        sentence = Caveat.ONLY_CORNERS.sentence(self._scenario)
        return [f"{sentence} That is so for unit {listed(names)}."]
