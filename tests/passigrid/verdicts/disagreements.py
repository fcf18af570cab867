"""Where passigrid's verdicts and figures differ from what the long simulation shows."""

import numpy as np

from coordinator.verdict import TABLE
from tests.passigrid.verdicts.long_simulation import SOURCE

CLOSE = 2e-3  # of the nominal voltage: figures agree within it, and nearer cases are not judged
CLOSE_CURRENT = 0.01  # of the peak
LOW, HIGH = 0.8, 1.2  # where a contingency may rest if no voltage is required


def _window(data):
    """The required window, as shares of the nominal voltage."""
    ends = data.get("require", {}).get("voltage")
    return [float(end.removesuffix("%")) / 100 for end in ends] if ends else None


def _is_outside(lowest, highest, window):
    """None if it is too close to call."""
    excess = max(window[0] - lowest, highest - window[1])
    return None if abs(excess) < CLOSE else bool(excess > 0)


def _is_overloaded(simulation, end):
    return bool((np.abs(end.current) > 1.01 * simulation.limits).any())


def _of_figures(what, result, simulation, end):
    found = []
    for key, true in zip(("lowest_voltage", "highest_voltage"), end.volts, strict=True):
        if abs(result[key]["voltage"] - true) > CLOSE * result[key]["nominal"]:
            found.append(f"{what} has a {key} of {result[key]['voltage']:.5g}, for {true:.5g}")
    of_limit = end.peak / simulation.limits
    peak = result["peak_current"]
    true = of_limit.max() if of_limit.any() else end.peak.max()
    given = peak["share_of_limit"] if of_limit.any() else abs(peak["current"])
    if abs(given - true) > CLOSE_CURRENT * true:
        found.append(f"{what} has a peak current of {given:.4f}, for {true:.4f}")
    return found


def _is_lost(simulation, end):
    """Whether the run does not come to its last operating point."""
    last = simulation.point(simulation.steps - 1)
    elsewhere = np.nanmax(np.abs(end.V - last.V)) > 0.05 * np.nanmax(last.V)
    return bool(end.fails or elsewhere or (simulation.nominal(-1) / 2 > end.V).any())


def _of_an_aborted_run(simulation, trace, summary):
    """A run is stopped only when it has been far from its nominal voltages for long."""
    steps = summary["steps"]
    nominal = np.array([simulation.nominal(step) for step in range(simulation.steps)])
    away = (np.abs(trace - nominal) > nominal / 2)[max(steps - 300, 0) : steps].any(axis=1)
    if away[:150].any() and away[150:].any() and summary["stable"] is False:
        return []
    return [f"the run was aborted as {summary['verdict']}: {summary['reason']}"]


def of_design_and_run(simulation, design, summary):
    end, trace = simulation.run()
    points = {step: simulation.point(step) for step in simulation.turns()}
    fates = {step: point.fate for step, point in points.items()}
    lost = _is_lost(simulation, end)
    loses_inputs = "message_loss" in simulation.data["plant"]

    if lost or any(point.fails for point in points.values()):
        expected = "fails"
    elif _is_overloaded(simulation, end):
        expected = "overloaded"
    else:
        expected = "limited" if "limited" in fates.values() else "stable"
    unmet = False
    if window := _window(simulation.data):
        resting = end.V / simulation.nominal(-1)
        lowest = min(end.shares[0], np.nanmin(resting))
        highest = max(end.shares[1], np.nanmax(resting))
        unmet = _is_outside(lowest, highest, window)

    found = []
    for what, result in (("the design", design), ("the run", summary)):
        if result.get("status") == "aborted":
            found += _of_an_aborted_run(simulation, trace, summary)
            continue
        words = [each["verdict"] for each in result["findings"]]
        if loses_inputs and expected != "fails":
            # Rare bursts of losses make a grid `fragile`, and one sequence need not show any.
            words = [word for word in words if word != "fragile"]
        if result["stable"] is False or "fragile" in words:
            claimed = "fails"
        else:
            claimed = next((word for word in ("overloaded", "limited") if word in words), "stable")
        if claimed != expected:
            found.append(
                f"{what} is {result['verdict']} {words}, for {expected}:"
                f" it {end.fate}, and its points are {fates}"
            )
        elif expected != "fails":
            found += _of_figures(what, result, simulation, end)
            if unmet is not None and ("unmet" in words) != unmet:
                found.append(f"{what} is {words}, for {lowest:.4f} to {highest:.4f} in {window}")
        if expected in ("fails", "overloaded") or unmet:
            passes = not TABLE[result["verdict"]].status and result["verdict"] != "fragile"
            found += [f"TOO ROSY: {what} is {result['verdict']}"] if passes else []
    return found


def _has_a_dark_load(data, trial):
    """Whether a load bus has no path to a converter that still runs."""
    lost = trial["lost"]
    running = {dgu["id"] for dgu in data["dgu"]} - (
        {lost} if trial["kind"] == "converter" else set()
    )
    lines = [set(line["between"]) for line in data["line"]]
    if trial["kind"] == "line":
        lines.remove(set(lost))
    if trial["kind"] == "converter" and data["on_loss"] == "hold" and running:
        running.add(lost)
    reached = set(running)
    for _ in lines:
        reached |= {end for line in lines if line & reached for end in line}
    return any(bus["id"] not in reached for bus in data["bus"])


def of_contingency(simulation, trial):
    what = f"the contingency {trial['case']} at {trial['extreme']}"
    if _has_a_dark_load(simulation.data, trial):
        return [f"TOO ROSY: {what} survives with a dark load"] if trial["survives"] else []
    step = max(trial["step"], 0)
    settings = simulation.settings[step].copy()
    for i, dgu in enumerate(simulation.dgus):
        if trial["extreme"] == "lowest sources" and "source_range" in dgu:
            settings[SOURCE, i] = dgu["source_range"][0]
    end = simulation.contingency(settings, trial["kind"], trial["lost"])
    resting = end.V / simulation.nominal(step)
    lowest, highest = np.nanmin(resting), np.nanmax(resting)
    if window := _window(simulation.data):
        lowest, highest = min(lowest, end.shares[0]), max(highest, end.shares[1])
    outside = _is_outside(lowest, highest, window or (LOW, HIGH))
    fails = end.fails or _is_overloaded(simulation, end) or outside
    if fails is None:
        return []
    if trial["survives"] == fails:
        said = "TOO ROSY: survives" if fails else f"fails ({trial['cause']})"
        return [f"{what}: {said}; it {end.fate}, from {lowest:.4f} to {highest:.4f}"]
    if not trial["survives"] or "message_loss" in simulation.data["plant"]:
        return []  # the study loses other inputs than the simulation does
    true = min(lowest, end.shares[0])
    if abs(trial["lowest_share"] - true) > CLOSE:
        return [f"{what} has a lowest share of {trial['lowest_share']:.4f}, for {true:.4f}"]
    return []
