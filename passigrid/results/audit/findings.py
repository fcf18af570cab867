"""The results of an audit, as data and in words."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from scenarios.errors import listed

LIMITS = (
    "Not hidden: a unit with one neighbour can work out that neighbour's output from v_i, and the"
    " plant server sees x_i and u_i, from which it could fit K_i. A neighbour on a channel"
    " can work out a unit's rating, load, reference and droop."
)
_CHANNEL_MESSAGE = (
    "its current over its rating, the channel's transfer, and the rate that it offers"
)
_STORAGE_TARGET = (
    "its block of the inverse central Riccati solution, which depends on every unit's model"
    " (cost lqr-storage)"
)
_MOST_BREACHES = 10  # that are kept for each agent


@dataclass
class AgentFindings:
    """What one unit's agent learned and revealed, and where its records break the rules."""

    unit: str
    label: Callable[[str], str] = str  # returns an id as the user typed it
    neighbours: dict[str, set[str]] = field(default_factory=dict)  # what it learned about whom
    briefings: int = 0
    steps: int = 0
    verdicts: int = 0
    has_exact_part: bool = False  # whether a briefing had what `exact` adds
    has_storage_target: bool = False  # whether one had what the cost lqr-storage adds
    further: set[str] = field(default_factory=set)  # what else it was told, in words
    references_of: set[str] = field(default_factory=set)  # neighbours that move its set-point
    peers: list[str] = field(default_factory=list)  # to which it has a channel
    remarks: list[str] = field(default_factory=list)
    breaches: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)  # what could hide a breach, and why

    @property
    def status(self) -> str:
        """The result for this agent in a word."""
        if self.breaches:
            return "BREACH"
        return "inconclusive" if self.unchecked else "clean"

    def breach(self, text: str) -> None:
        """Add a breach, unless it is known already or there are very many."""
        if len(self.breaches) < _MOST_BREACHES and text not in self.breaches:
            self.breaches.append(text)

    @property
    def disclosures(self) -> list[str]:
        """What passed between this unit and others because the scenario asks for it."""
        by_cost = [_STORAGE_TARGET] if self.has_storage_target else []
        by_reference = [
            f"its set-point follows from a weighted sum with the reference of unit {self.label(id)}"
            for id in sorted(self.references_of)
        ]
        by_channel = [
            f"the scenario's channel told unit {self.label(peer)}, in each step, {_CHANNEL_MESSAGE}"
            for peer in self.peers
        ]
        return by_cost + by_reference + by_channel

    @property
    def learned(self) -> list[str]:
        """What the agent learned, with one line for itself and one for each other unit."""
        if not self.briefings:
            return ["nothing: it was never briefed"]
        model = "A, B, F, C"
        if self.has_exact_part:
            model += ", sample time, delay, load bounds"
        lines = [f"itself: {model}, set-points and options; x and v in {self.steps:,} steps"]
        if self.further:
            lines.append(f"also: {', '.join(sorted(self.further))}")
        for neighbour, facts in self.neighbours.items():
            weights_first = sorted(facts, key=str.swapcase)
            lines.append(f"unit {self.label(neighbour)}: {', '.join(weights_first)}")
        for peer in self.peers:
            lines.append(f"unit {self.label(peer)}, by their channel: {_CHANNEL_MESSAGE}")
        return lines

    @property
    def revealed(self) -> list[str]:
        """What the agent sent to the plant server."""
        if not self.verdicts:
            return ["its id"]
        answer = "u, its correction and its messages" if self.peers else "u"
        return [f"its id, its verdict and capacity, and {answer} in {self.steps:,} steps"]

    def sections(self) -> list[tuple[str, list[str]]]:
        """Return the headings and the lines that `passigrid audit` prints."""
        return [
            ("learned", self.learned),
            ("revealed", self.revealed),
            ("disclosure", self.disclosures),
            ("remark", self.remarks),
            ("UNCHECKED", self.unchecked),
            ("BREACH", self.breaches),
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return this agent's part of `passigrid audit --json`."""
        key = {"key": self.unit} if self.label(self.unit) != self.unit else {}
        return key | {
            "neighbours": {self.label(id): sorted(facts) for id, facts in self.neighbours.items()},
            "steps": self.steps,
            "learned": self.learned,
            "revealed": self.revealed,
            "disclosures": self.disclosures,
            "remarks": self.remarks,
            "breaches": self.breaches,
            "unchecked": self.unchecked,
        }


@dataclass
class Audit:
    """The findings on a whole run."""

    agents: list[AgentFindings]
    breaches: list[str]  # that belong to no one agent
    on_wire: bool

    @property
    def status(self) -> Literal["passed", "inconclusive", "failed"]:
        """The result in a word. What could not be checked has not passed."""
        if self.breaches or any(agent.breaches for agent in self.agents):
            return "failed"
        return "inconclusive" if any(agent.unchecked for agent in self.agents) else "passed"

    @property
    def passed(self) -> bool:
        """Whether every agent could be checked, and there is no breach."""
        return self.status == "passed"

    @property
    def worst_first(self) -> list[AgentFindings]:
        """The agents with a breach, then those that could not be checked, and then the others."""
        return sorted(self.agents, key=lambda agent: (not agent.breaches, not agent.unchecked))

    @property
    def verdict(self) -> str:
        """The result in a sentence or a few."""
        if self.status == "failed":
            count = len(self.breaches) + sum(len(agent.breaches) for agent in self.agents)
            return f"The audit failed, with {count} {'breach' if count == 1 else 'breaches'}."
        if self.status == "inconclusive":
            names = [agent.label(agent.unit) for agent in self.agents if agent.unchecked]
            whose = f"{'agent' if len(names) == 1 else 'agents'} {listed(names)}"
            return (
                f"The audit is inconclusive: it found no breach, but it cannot work out the inputs"
                f" of {whose} again, so they may have carried a gain or anything else."
            )
        claim = "no agent was told another's model or state"
        if self.on_wire:
            claim += ", and none sent a gain"
        if any(agent.peers for agent in self.agents):
            claim = f"beyond what the scenario's channels disclose, {claim}"
        text = f"The audit passed: {claim}."
        if any(agent.has_storage_target for agent in self.agents):
            text += " The cost lqr-storage made the disclosures that are listed."
        if any(agent.references_of for agent in self.agents):
            text += " Set-points disclose the neighbours' references, as is listed."
        if not self.on_wire:
            text += (
                " This run had no wire, so there were no frames: only the logs were checked, and"
                " the inputs were not worked out again."
            )
        return text

    def to_dict(self) -> dict[str, Any]:
        """Return what `passigrid audit --json` prints."""
        return {
            "passed": self.passed,
            "status": self.status,
            "verdict": self.verdict,
            "on_wire": self.on_wire,
            "agents": {agent.label(agent.unit): agent.to_dict() for agent in self.agents},
            "breaches": self.breaches,
            "limits": LIMITS,
        }
