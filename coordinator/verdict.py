"""The one verdict on a design or a run.

Others gather findings, each of which names the verdict that it calls for. The first row of the
table that has a finding wins, so a cause stands above its effects.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypedDict

from scenarios.errors import listed


class Row(NamedTuple):
    status: int  # of the command's exit
    refutes: bool  # whether it denies stability, and not only leaves it open
    tone: Literal["good", "warn", "bad"]
    meaning: str


TABLE = {
    "infeasible": Row(1, False, "bad", "Every unit needs a certified gain."),
    "no-operating-point": Row(1, True, "bad", "The grid cannot carry its load."),
    "unstable": Row(1, True, "bad", "The closed loop is unstable."),
    "collapsed": Row(1, True, "bad", "The network left its operating point for good."),
    "oscillating": Row(1, True, "bad", "An oscillation does not die out."),
    "aborted": Row(1, False, "bad", "The run did not reach its end."),
    "uncertified": Row(1, False, "bad", "A gain that was given has no certificate."),
    "unchecked": Row(
        0, False, "warn", "Stability is not known: the check needs every agent's gain."
    ),
    "fragile": Row(0, False, "warn", "It is stable at rest, but a step or a tolerance upsets it."),
    "limited": Row(0, False, "warn", "It is stable, but a converter rests at its limit."),
    "stable": Row(0, False, "good", "Every operating point that was checked is stable."),
}


class Finding(TypedDict):
    verdict: str
    step: int | None
    text: str


def finding(verdict: str, text: str, step: int | None = None) -> Finding:
    return Finding(verdict=verdict, step=step, text=text)


def lacking(statuses: Mapping[str, str]) -> list[Finding]:
    """Of the units with no certificate, from each one's status by its name."""
    texts = {"infeasible": "unit {} has none", "uncertified": "NOT CERTIFIED: unit {}"}
    return [
        finding(status, text.format(listed(names)))
        for status, text in texts.items()
        if (names := [name for name, own in statuses.items() if own == status])
    ]


def decide(findings: Iterable[Finding], radius: float | None) -> dict[str, Any]:
    """The keys that a result gains. With no spectral radius, nothing is called stable."""
    ranks = list(TABLE)
    found = sorted(findings, key=lambda each: ranks.index(each["verdict"]))
    words = [each["verdict"] for each in found] + ["unchecked" if radius is None else "stable"]
    refuted = any(TABLE[word].refutes for word in words)
    stable = False if refuted else None if "unchecked" in words else True
    return {"verdict": min(words, key=ranks.index), "findings": found, "stable": stable}


def exit_status(verdict: str, ran: bool = False) -> int:
    """A gain that is not certified only runs where the user has allowed it."""
    return 0 if ran and verdict == "uncertified" else TABLE[verdict].status
