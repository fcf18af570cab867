"""The live view's claim on whether the certificate covers the grid in the latest step."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from coordinator.verdict import TABLE
from passigrid.results.live.follower import Follower
from passigrid.results.performance.deviations import deviations_of
from passigrid.results.sentences.remarks import beyond_certificate_lines
from passigrid.results.view import sources
from passigrid.results.view.status import EXCURSION_WORDS, Condition, Excursion, Tone
from scenarios.errors import listed
from scenarios.kinds import CURRENTS

_MOST_NAMED = 5
_NEARLY = 0.995  # of its available power: a source that gives this much is at it


class CoverageClaim(NamedTuple):
    """The banner of the page."""

    tone: Tone
    words: str
    reasons: list[str]


def latest_excursions(run: Follower) -> dict[Excursion, list[int]]:
    """Return the nodes that are outside the covered range in the latest step."""
    last = run.record.steps - 1
    if last < 0:
        return {}
    masks = deviations_of(run.record, run.plant).out_of_range(last, run.record.read(last, last + 1))
    return {excursion: np.flatnonzero(mask[0]).tolist() for excursion, mask in masks.items()}


def latest_source_limits(run: Follower) -> dict[int, Condition]:
    """Return the converters that are blocked, or at their available power, in the latest step."""
    record, last = run.record, run.record.steps - 1
    if last < 0 or not run.scenario.dgu:
        return {}
    row = sources.numbered(last, record.read(last, last + 1))
    limits = record.timeline.limits(last)
    is_blocked = (row["x"][0, CURRENTS] == 0) & ~(limits.may_feed & limits.may_absorb)
    at_power = sources.source_power(record, row)[0] >= _NEARLY * limits.power
    conditions = dict.fromkeys(np.flatnonzero(at_power).tolist(), Condition.AT_AVAILABLE_POWER)
    return conditions | dict.fromkeys(np.flatnonzero(is_blocked).tolist(), Condition.BLOCKED)


def coverage_claim(
    run: Follower, conditions: list[Condition], excursions: dict[Excursion, list[int]]
) -> CoverageClaim:
    """Return what can be claimed, given each node's condition and the nodes that are out of range.

    Only `exact`, inside its range and with no physics beyond it, is said to cover the grid.
    """
    summary, wiring = run.summary, run.plant.wiring

    def sentence(text: str, nodes: Iterable[int]) -> list[str]:
        names = [run.scenario.label(wiring.nodes[i]) for i in nodes]
        return [f"{text}: {listed(names, _MOST_NAMED)}."] if names else []

    def nodes_in(*wanted: Condition) -> list[int]:
        return [i for i, condition in enumerate(conditions) if condition in wanted]

    is_live = run.phase in ("starting", "running")
    gaps = sentence("No certified design", nodes_in(Condition.INFEASIBLE))
    gaps += sentence("A controller that is not certified", nodes_in(Condition.UNCERTIFIED))
    if not run.record.steps:
        words = "Nothing is covered yet" if is_live else "No step was made"
        return CoverageClaim("bad" if gaps else "idle", words, gaps)
    if run.final_summary:
        verdict = TABLE[run.final_summary["verdict"]]
        if verdict.refutes:
            return CoverageClaim(verdict.tone, verdict.meaning.removesuffix("."), gaps)

    grid = "grid" if run.scenario.dgu else "network"
    when = "right now" if is_live else "at the last step"
    gaps += sentence("On, with no controller", nodes_in(Condition.INPUT_HELD, Condition.TRIPPED))
    gaps += sentence("Without incoming links that it relies on", wiring.unbalanced())
    at_power, blocked = nodes_in(Condition.AT_AVAILABLE_POWER), nodes_in(Condition.BLOCKED)
    gaps += sentence("At its available power", at_power) + sentence("Blocked", blocked)
    for excursion, nodes in excursions.items():
        others = [i for i in nodes if i not in at_power + blocked]
        gaps += sentence(EXCURSION_WORDS[excursion].capitalize(), others)
    if gaps or not summary["covered_at_end"]:
        words = f"The certificate {'does' if is_live else 'did'} not cover the {grid} {when}"
        return CoverageClaim("warn" if summary["covered_at_end"] else "bad", words, gaps)

    cut_off = nodes_in(Condition.ISOLATED, Condition.STARTING, Condition.DE_ENERGISED)
    notes = beyond_certificate_lines(summary) + sentence(f"Off the {grid}", cut_off)
    notes += sentence("Its load is off", nodes_in(Condition.LOAD_OFF))
    covers = "covers" if is_live else "covered"
    if summary["certificate"] != "exact":
        words = f"The certificate {covers} the design model {when}, not the real {grid}"
        return CoverageClaim("warn", words, notes)
    if summary["beyond_certificate"]:
        words = f"The units are certified, but this {grid} has physics beyond the certificate"
        return CoverageClaim("warn", words, notes)
    return CoverageClaim("good", f"The certificate {covers} the {grid} {when}", notes)
