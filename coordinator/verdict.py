"""Decides the one verdict on a design or a run.

Other modules gather findings, each of which names the verdict that it calls for. The first row of
TABLE that has a finding wins, so a cause stands above its effects.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypedDict

from scenarios.errors import listed
from scenarios.events import Tone


class VerdictRow(NamedTuple):
    """What one verdict means."""

    status: int  # with which the command exits
    refutes: bool  # whether it denies stability, and does not only leave it open
    tone: Tone
    meaning: str


TABLE = {
    "infeasible": VerdictRow(1, False, "bad", "Every unit needs a certified gain."),
    "no-operating-point": VerdictRow(1, True, "bad", "The grid cannot carry its load."),
    "unstable": VerdictRow(1, True, "bad", "The closed loop is unstable."),
    "collapsed": VerdictRow(1, True, "bad", "The network left its operating point for good."),
    "oscillating": VerdictRow(1, True, "bad", "An oscillation does not die out."),
    "overloaded": VerdictRow(1, False, "bad", "A current stays beyond its limit for good."),
    "unserved": VerdictRow(1, False, "bad", "Some of the load is not served."),
    "unmet": VerdictRow(1, False, "bad", "A requirement is not met."),
    "aborted": VerdictRow(1, False, "bad", "The run did not reach its end."),
    "uncertified": VerdictRow(1, False, "bad", "A controller that was given has no certificate."),
    "unchecked": VerdictRow(0, False, "warn", "Nothing failed, but not everything was checked."),
    "fragile": VerdictRow(
        0, False, "warn", "It is stable at equilibrium, but a step or a tolerance upsets it."
    ),
    "limited": VerdictRow(
        0, False, "warn", "It is stable, but a converter rests at a limit, or a load is shed."
    ),
    "stable": VerdictRow(0, False, "good", "Every operating point that was checked is stable."),
}


class Finding(TypedDict):
    """One reason for a verdict, as it stands in a result's "findings"."""

    verdict: str
    step: int | None
    text: str


def finding(verdict: str, text: str, step: int | None = None) -> Finding:
    """Return a finding that calls for this verdict. `step` is the sample that it is about."""
    return Finding(verdict=verdict, step=step, text=text)


def lacking(statuses: Mapping[str, str]) -> list[Finding]:
    """Return findings on the units that have no certificate, given each one's status by name."""
    texts = {"infeasible": "unit {} has none", "uncertified": "NOT CERTIFIED: unit {}"}
    findings = []
    for status, text in texts.items():
        if names := [name for name in statuses if statuses[name] == status]:
            findings.append(finding(status, text.format(listed(names))))
    return findings


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings in the order of the table."""
    return sorted(findings, key=lambda finding: list(TABLE).index(finding["verdict"]))


def first_verdict(verdicts: Iterable[str]) -> str:
    """Return the one of these verdicts that stands highest in the table."""
    return min(verdicts, key=list(TABLE).index)


def decide(findings: Iterable[Finding], radius: float | None) -> dict[str, Any]:
    """Return a result's keys "verdict", "findings" and "stable".

    With no spectral `radius`, nothing is called stable.
    """
    ordered = ranked(findings)
    verdicts = [finding["verdict"] for finding in ordered]
    verdicts.append("unchecked" if radius is None else "stable")
    stable: bool | None = True
    if any(TABLE[verdict].refutes for verdict in verdicts):
        stable = False
    elif "unchecked" in verdicts:
        stable = None
    return {"verdict": first_verdict(verdicts), "findings": ordered, "stable": stable}


def exit_status(verdict: str, ran: bool = False) -> int:
    """Return a command's exit status. If an uncertified gain `ran`, the user had allowed it."""
    return 0 if ran and verdict == "uncertified" else TABLE[verdict].status
