"""What the audit found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

LIMITS = (
    "Not hidden: a unit with one neighbour can work out that neighbour's output from v_i, and the"
    " plant server sees x_i and u_i, from which it could fit K_i."
)
_SAID = "its current over its rating, the channel's transfer, and the rate that it offers"
_MOST_BREACHES = 10  # kept for each agent


@dataclass
class Findings:
    unit: str
    label: Callable[[str], str] = str  # gives an id as it was typed
    neighbours: dict[str, set[str]] = field(default_factory=dict)  # what it learned about whom
    briefings: int = 0
    exact: bool = False  # whether a briefing had that part
    steps: int = 0
    verdicts: int = 0
    peers: list[str] = field(default_factory=list)  # that it has a channel to
    by_cost: list[str] = field(default_factory=list)  # disclosures
    remarks: list[str] = field(default_factory=list)
    breaches: list[str] = field(default_factory=list)

    def breach(self, text: str) -> None:
        if len(self.breaches) < _MOST_BREACHES and text not in self.breaches:
            self.breaches.append(text)

    @property
    def disclosures(self) -> list[str]:
        told = "the scenario's channel told unit {}, in each step, " + _SAID
        return self.by_cost + [told.format(self.label(peer)) for peer in self.peers]

    @property
    def learned(self) -> list[str]:
        more = " sample time, delay, load bounds," * self.exact
        own = f"itself: A, B, F, C,{more} set-points and options; x and v in {self.steps:,} steps"
        others = [
            f"unit {self.label(name)}: {', '.join(sorted(facts, key=str.swapcase))}"
            for name, facts in self.neighbours.items()
        ]
        others += [f"unit {self.label(peer)}, by their channel: {_SAID}" for peer in self.peers]
        return [own, *others] if self.briefings else ["nothing: it was never briefed"]

    @property
    def revealed(self) -> list[str]:
        if not self.verdicts:
            return ["its id"]
        answer = "u, its correction and its messages" if self.peers else "u"
        return [f"its id, its verdict and capacity, and {answer} in {self.steps:,} steps"]

    def sections(self) -> list[tuple[str, list[str]]]:
        return [
            ("learned", self.learned),
            ("revealed", self.revealed),
            ("disclosure", self.disclosures),
            ("remark", self.remarks),
            ("BREACH", self.breaches),
        ]


@dataclass
class Audit:
    agents: list[Findings]
    breaches: list[str]  # that belong to no one agent
    on_wire: bool

    @property
    def passed(self) -> bool:
        return not self.breaches and not any(agent.breaches for agent in self.agents)

    @property
    def verdict(self) -> str:
        if not self.passed:
            count = len(self.breaches) + sum(len(agent.breaches) for agent in self.agents)
            return f"The audit failed, with {count} breach{'es' * (count > 1)}."
        text = "The audit passed: no agent was told another's model or state, and none sent a gain."
        if any(agent.peers for agent in self.agents):
            text = text.replace(": no", ": beyond what the scenario's channels disclose, no")
        if any(agent.by_cost for agent in self.agents):
            text += " The cost lqr-storage made the disclosures that are listed."
        if not self.on_wire:
            text += " This run had no wire, so the logs were checked, and there were no frames."
        return text

    def to_dict(self) -> dict[str, Any]:
        agents = {
            each.label(each.unit): {
                **({"key": each.unit} if each.label(each.unit) != each.unit else {}),
                "neighbours": {
                    each.label(name): sorted(facts) for name, facts in each.neighbours.items()
                },
                "steps": each.steps,
                **{
                    key: getattr(each, key)
                    for key in ("learned", "revealed", "disclosures", "remarks", "breaches")
                },
            }
            for each in self.agents
        }
        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "on_wire": self.on_wire,
            "agents": agents,
            "breaches": self.breaches,
            "limits": LIMITS,
        }
