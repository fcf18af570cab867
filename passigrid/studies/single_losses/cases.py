"""Each single loss of a microgrid, at each of its extremes, as an ordinary scenario."""

import math
from typing import Any, Literal, NamedTuple

from passigrid.analysis.timing import timing
from passigrid.studies.common import first_network
from passigrid.studies.settings import range_events, setting_event
from passigrid.studies.single_losses.extremes import ExtremeMoment, extreme_moments
from scenarios import limits
from scenarios.builder import build
from scenarios.schema import Scenario

_QUIET = 10  # samples before a loss, where nothing has to settle first
_LEAST_STEPS = 1000  # that are left for settling
_AMPLE_STEPS = 20_000
_MOST_STEPS = 200_000


class SingleLoss(NamedTuple):
    """The loss of one converter, or of the lines or the channel between two nodes."""

    kind: Literal["converter", "line", "channel", "intact"]
    ids: tuple[str, ...]

    @property
    def name(self) -> str:
        """Its name as a case: a converter's id, or as in "line:a:b"."""
        if self.kind == "converter":
            return self.ids[0]
        return ":".join([self.kind, *self.ids])

    def events(self, step: int) -> list[dict[str, Any]]:
        """Return the scenario's events that make it happen at that step."""
        if self.kind == "intact":
            return []
        if self.kind == "converter":
            return [{"step": step, "kind": "kill", "unit": self.ids[0]}]
        kind = "open" if self.kind == "line" else "cut"
        return [{"step": step, "kind": kind, "between": list(self.ids)}]


INTACT = SingleLoss("intact", ())


def losses(scenario: Scenario) -> list[SingleLoss]:
    """Return the first network's single losses. Parallel lines open together, so they are one."""
    first = first_network(scenario)
    lines = {frozenset(line.between): line.between for line in reversed(first.line)}
    return [
        *(SingleLoss("converter", (dgu.id,)) for dgu in first.dgu),
        *(SingleLoss("line", ends) for ends in reversed(lines.values())),
        *(SingleLoss("channel", c.between) for c in first.channel),
    ]


def _settling_steps(radius: float) -> int:
    """Return twenty time constants, or as few as four of a slow one, such as that of sharing."""
    time_constant = -1 / math.log(radius) if 0 < radius < 1 else 0.0
    wanted = min(20 * time_constant, max(4 * time_constant, _AMPLE_STEPS))
    return min(max(math.ceil(wanted), _LEAST_STEPS), _MOST_STEPS)


class ContingencyCases:
    """Writes the scenario of each single loss.

    A case starts as the scenario does, ramps to one of its `extremes`, settles, has its loss at
    `step`, and ends at `steps`.
    """

    def __init__(self, scenario: Scenario, radius: float, steps: int | None = None) -> None:
        """`radius` is the design's spectral radius, and `steps` are those after the loss."""
        self._scenario = scenario
        self.extremes = extreme_moments(scenario)

        settling = _settling_steps(radius)
        self._ramp = settling // 2 * scenario.sample_time
        if any(extreme.settings for extreme in self.extremes):
            self.step = settling // 2 + settling
        elif scenario.channel:
            self.step = settling
        else:
            self.step = _QUIET
        self.steps = min(self.step + (steps or settling), limits.STEPS)
        timeless = {"event": (), "known_steps": None, "clock": None}
        self._keys = scenario.model_copy(update=timeless).to_dict() | {"steps": self.steps}
        self._range_events = range_events(scenario, self.steps)

    def timing(self, extreme: ExtremeMoment) -> dict[str, Any]:
        """Return the moment of the scenario itself that has this extreme."""
        keys = timing(self._scenario, max(extreme.step, 0)) | {"step": extreme.step}
        return keys | {"when": "the start"} if extreme.step < 0 else keys

    def scenario(self, loss: SingleLoss, extreme: ExtremeMoment) -> Scenario:
        """Return the case of this loss at that extreme."""
        case = loss.name
        description = f"A ramp to the {extreme.name}"
        if loss != INTACT:
            case = f"without {case}"
            description += ", and then this loss"
        description += (
            ". Any events after the last step only keep the bounds that the gains are designed for."
        )
        name = f"{self._scenario.name[:100]} {case}"
        ramps = [
            setting_event(self._scenario, setting, values, 0) | {"ramp": self._ramp}
            for setting, values in extreme.settings.items()
        ]
        events = [*ramps, *self._range_events, *loss.events(self.step)]
        return build(self._keys | {"name": name, "description": description, "event": events}, name)
