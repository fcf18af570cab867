"""The verdict on a design or a run in words, and the remarks that follow it.

A `result` is the JSON of a design, or the summary of a run. The remarks are only those sentences
that differ from one result to the next. Some are on the grid, and some on the proofs.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from coordinator.coverage.scope import Caveat
from coordinator.verdict import TABLE
from passigrid.results.sentences.margins import mode_lines, proved_margin_lines, tolerance_lines
from passigrid.results.sentences.quantities import counted, quantity
from passigrid.results.view.status import EXCURSION_WORDS
from scenarios.errors import listed
from scenarios.moments import moment
from scenarios.schema import Scenario

SEE_THE_MANUAL = "docs/verdicts.md explains the verdict, and what the certificate covers."
PROOFS = "Stability and proofs"  # the heading over `proof_remarks`
_MOST_LINES = 4  # of one sort

Result = Mapping[str, Any]


def is_run(result: Result) -> bool:
    """Return whether it is a run's summary, and not a design's JSON."""
    return "lost" in result


def _is_exact(result: Result) -> bool:
    return bool(result["certificate"] == "exact")


def _visits_several_points(result: Result) -> bool:
    return len(result.get("steps_checked") or ()) > 2


def headline(result: Result) -> str:
    """Return the verdict's word and its meaning."""
    return f"Verdict: {result['verdict']}. {TABLE[result['verdict']].meaning}"


def reasons(result: Result, scenario: Scenario) -> list[str]:
    """Return the findings behind the verdict, and any advice on an unstable loop."""
    lines = []
    findings = result["findings"]
    for finding in findings[:_MOST_LINES]:
        text = finding["text"]
        if finding["step"] is not None and not text.startswith("at "):
            text = f"at {moment(scenario, finding['step'])}, {text}"
        lines.append(f"{text[0].upper()}{text[1:]}.")
    if more := findings[_MOST_LINES:]:
        lines.append(f"The JSON has {counted(len(more), 'further finding')}.")
    if result["verdict"] == "unstable":
        certified = result.get("certified") or result.get("covered_at_end")
        if certified and not _is_exact(result):
            lines.append("The design model is certified, but the exact plant is not stable.")
        if result.get("advice"):
            lines.append(result["advice"])
    return lines


def warnings(result: Result) -> list[str]:
    """Return the result's warnings, those on thin margins included."""
    return [*result.get("warnings", ()), *result.get("margin_warnings", ())]


def beyond_certificate_lines(result: Result) -> list[str]:
    """Return the sentence on the physics that the certificate leaves out, if there is any."""
    beyond = result["beyond_certificate"]
    return [f"Outside the certificate: {', '.join(beyond)}."] if beyond else []


def _lost_agent_lines(summary: Result, scenario: Scenario) -> list[str]:
    losses = [
        f"{scenario.label(loss['unit'])} at {moment(scenario, loss['step'])}"
        for loss in summary.get("lost", ())
    ]
    return [f"Lost: agent {listed(losses)}."] if losses else []


def _shedding_lines(summary: Result, scenario: Scenario) -> list[str]:
    shed = [
        f"{scenario.label(entry['unit'])} at {moment(scenario, entry['step'])}"
        for entry in summary.get("events", ())
        if entry["kind"] == "load-shed"
    ]
    return [f"Shed: the load of {listed(shed)}."] if shed else []


def _uncovered_lines(summary: Result) -> list[str]:
    """Return sentences on the times of a run that the certificate did not cover."""
    lines = []
    if summary["steps"] and not summary["covered_throughout"]:
        what = "whole run" if summary["covered_at_end"] else "final network"
        lines.append(f"The certificate does not cover the {what}.")
    times = summary.get("time_outside_certificate", {})
    excursions = [
        f"{quantity(times[excursion], 's')} with {words}"
        for excursion, words in EXCURSION_WORDS.items()
        if times.get(excursion)
    ]
    if excursions:
        total = quantity(times["total"], "s")
        lines.append(f"The run left the covered range for {total}: {', '.join(excursions)}.")
    return lines


def _bus_power_lines(result: Result, scenario: Scenario) -> list[str]:
    coverage = result.get("bus_power")
    if not (coverage and coverage["headroom"]):
        return []
    covered = quantity(coverage["power"] * coverage["headroom"], "W")
    drawn = quantity(coverage["power"], "W")
    where = f", in the network at {moment(scenario, coverage['step'])}" if coverage["step"] else ""
    return [f"Constant power on load buses is covered up to {covered}; they have {drawn}{where}."]


def _out_of_range_lines(result: Result, scenario: Scenario) -> list[str]:
    """Return why operating points are outside the covered range, and where the buses settle there.

    A cause that is among the verdict's reasons is not given again.
    """
    points = [
        p for p in result.get("points_out_of_range") or () if p.get("lowest_voltage") is not None
    ]
    if not points:
        return []
    stated = {finding["text"] for finding in result["findings"][:_MOST_LINES]}
    times_by_cause = defaultdict(list)
    for point in points:
        if point["cause"] not in stated:
            times_by_cause[point["cause"]].append(moment(scenario, point["step"]))
    lines = [f"At {listed(times, 3)}, {cause}." for cause, times in times_by_cause.items()]
    lowest = min(point["lowest_voltage"] for point in points)
    text = f"Outside the covered range, the lowest bus settles at {lowest:.3g} V"
    if highest := max(point.get("highest_voltage") or 0.0 for point in points):
        text += f", and the highest at {highest:.3g} V"
    return [*lines[:_MOST_LINES], f"{text}."]


def _reverse_current_lines(result: Result, scenario: Scenario) -> list[str]:
    currents = result.get("reverse_currents") or {}
    units = [
        f"{scenario.label(unit)} ({quantity(amperes, 'A')})" for unit, amperes in currents.items()
    ]
    if not units:
        return []
    return [
        f"At rest, a reverse current flows into the source of unit {listed(units)}. If a source"
        " cannot take that, give its unit a current_limit from 0."
    ]


def _spectral_radius_lines(result: Result, scenario: Scenario) -> list[str]:
    radius = result.get("spectral_radius")
    if radius is None:
        return []
    about = "about " if result.get("spectral_radius_is_estimate") else ""
    text = f"Spectral radius (stable under 1): {about}{radius:.6f}{_time_of_modes(result)}"
    if worst := result.get("least_stable_point"):
        text += f", and {worst['spectral_radius']:.6f} at {moment(scenario, worst['step'])}"
    text += "."
    if _visits_several_points(result):
        text += f" {len(result['steps_checked'])} operating points were checked."
    return [text]


def _time_of_modes(result: Result) -> str:
    """Modes belong to one operating point, which needs naming where events lead to others."""
    if not _visits_several_points(result):
        return ""
    return " at the end" if is_run(result) else " at the start"


def _caveat_lines(result: Result) -> list[str]:
    """Return the certificate's caveats, but for those that another remark states."""
    stated = {Caveat.BUS_POWER}
    tolerances = [unit.get("tolerance") for unit in result["units"].values()]
    if any(tolerance and not tolerance["proved"] for tolerance in tolerances):
        stated.add(Caveat.ONLY_CORNERS)  # it is among the warnings
    return [caveat["text"] for caveat in result["caveats"] if caveat["kind"] not in stated]


def operating_remarks(result: Result, scenario: Scenario) -> list[str]:
    """Return the sentences on what happens in the grid, which follow the key figures."""
    lines = _lost_agent_lines(result, scenario) + _shedding_lines(result, scenario)
    lines += _out_of_range_lines(result, scenario)
    lines += _reverse_current_lines(result, scenario)
    return lines + [f"Warning: {text}" for text in warnings(result)]


def proof_remarks(result: Result, scenario: Scenario, with_caveats: bool = True) -> list[str]:
    """Return the sentences on the closed loop's stability, and on what is proved of it.

    The scope of a certificate that is not about the real plant is given whole. Of the scope of
    `exact`, only the caveats are given; a page that shows it whole can leave them out.
    """
    when = _time_of_modes(result)
    lines = _spectral_radius_lines(result, scenario) + mode_lines(result, when)
    if not _is_exact(result):
        lines.append(result["scope"])
    elif result.get("points_out_of_range"):
        lines.append(
            "The certificate, and what follows from it below, does not cover the operating points"
            " outside its range, as where a limit acts. Those rest on the spectral radius."
        )
    if is_run(result):
        lines += _uncovered_lines(result)
    lines += beyond_certificate_lines(result)
    lines += _bus_power_lines(result, scenario)
    lines += proved_margin_lines(result, when)
    if with_caveats and _is_exact(result):
        lines += _caveat_lines(result)
    return lines + tolerance_lines(result)
