"""The energy study of a network, and the scenario of any one of its moments."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from coordinator.recording.summary import labelled
from coordinator.verdict import decide, finding, lacking
from passigrid.analysis import requirements
from passigrid.analysis.history import RunHistory, planned_history, refusals
from passigrid.designs import Design, decided
from passigrid.networks import Network
from passigrid.results.sentences.quantities import quantity
from passigrid.studies import common
from passigrid.studies.quasi_static.balance import EnergyBalance
from passigrid.studies.quasi_static.combinations import Combinations
from passigrid.studies.quasi_static.equilibria import Equilibria
from passigrid.studies.quasi_static.schedule import Schedule
from passigrid.studies.quasi_static.snapshot import snapshot
from passigrid.studies.quasi_static.stepping import ChargeIntegrator
from passigrid.support.progress import Progress
from scenarios.events import SWITCHES

Keys = dict[str, Any]


def _switching_steps(schedule: Schedule) -> list[int]:
    """Return the samples of the scripted losses and switchings that the schedule reaches."""
    steps = (event.step or 0 for event in schedule.scenario.scripted if event.kind in SWITCHES)
    return [step for step in steps if step * schedule.sample_time < schedule.span]


def _history(schedule: Schedule, design: Design | None) -> RunHistory:
    """Return the switchings and the gains over the whole schedule. The first need the second."""
    steps = max(_switching_steps(schedule), default=0) + 1
    scenario = schedule.scenario.model_copy(update={"steps": steps})
    if design is None or design.spectral_radius is None:
        return RunHistory(scenario, steps, (), {}, {})
    return planned_history(scenario, *decided(design))


def _event_warnings(schedule: Schedule, history: RunHistory) -> list[str]:
    """Return sentences on scripted events that do not act, or may act longer than was meant."""
    warnings = refusals(history)
    if _switching_steps(schedule) and not history.installed:
        warnings.append("The losses and switchings are left out, since a unit has no gain.")
    scenario = schedule.scenario
    times = [(event.step or 0) * schedule.sample_time for event in scenario.scripted]
    if scenario.profile and times and times[0] < schedule.span:
        warnings.append(
            "The scripted events act too, by the profile's clock. The first is the"
            f" {scenario.scripted[0].kind} at {schedule.when(times[0])}."
        )
    return warnings


def _dated(schedule: Schedule, keys: Mapping[str, Any], time: float | None) -> Keys:
    """Return these keys with a time by the profile's clock, in place of a run's sample."""
    when = None if time is None else schedule.when(time)
    return {key: keys[key] for key in keys if key != "step"} | {"time": time, "when": when}


def _amount(kilowatt_hours: float) -> str:
    return quantity(1000 * kilowatt_hours, "Wh")


def _reverse_currents(schedule: Schedule, units: Mapping[str, Keys]) -> list[str]:
    """Return a warning for each source that absorbs energy, and is not declared to."""
    return [
        f"Unit {name} absorbs {_amount(unit['absorbed'])}, but has no battery. If its source"
        " cannot take current, give it current_limit = [0, ...]."
        for dgu, (name, unit) in zip(schedule.scenario.dgu, units.items(), strict=True)
        if not (dgu.battery or isinstance(dgu.current_limit, tuple))
        and unit["absorbed"] > 1e-3 * unit["delivered"] + 1e-12
    ]


def _figures(schedule: Schedule, balance: EnergyBalance, combinations: Combinations) -> Keys:
    """Return the key figures, and the requirements on them."""
    scenario = schedule.scenario

    def dated(keys: Mapping[str, Any]) -> Keys:
        return _dated(schedule, keys, None if keys["step"] is None else balance.times[keys["step"]])

    figures = {name: one and dated(one) for name, one in balance.extremes.keys().items()}
    margin = None
    if combinations.margins and combinations.has_all_margins:
        phase, time, i = min(combinations.margins)
        place = {"unit": scenario.ids[i], **labelled(scenario, scenario.ids[i])}
        margin = place | {"phase": phase, "step": balance.times.index(time)}
    has_gaps = any(verdict == "no-operating-point" for verdict, _ in combinations.findings)
    rows = requirements.check(
        scenario, balance.extremes, phase_margin=margin, complete=not has_gaps
    )
    for row in rows:
        if row["name"] == "recovery":
            row["text"] = (
                "equilibria tell no recovery time, which a run and `study contingencies` do"
            )
    return figures | {
        "phase_margin": margin and dated(margin),
        "requirements": list(map(dated, rows)),
    }


def _verdict(
    schedule: Schedule, design: Design, result: Keys, timed: Mapping[tuple[str, str], float | None]
) -> Keys:
    """Return the verdict and its findings. `timed` has the time of some, by verdict and text."""
    timed = dict(timed)
    with_radius = [row for row in result["combinations"] if row["spectral_radius"] is not None]
    worst = max(with_radius, key=lambda row: row["spectral_radius"], default=None)
    radius = worst["spectral_radius"] if worst else None
    if worst and worst["spectral_radius"] >= 1:
        timed["unstable", f"the spectral radius is {radius:.6f}"] = worst["time"]
    outcomes, _ = decided(design)
    present = ((i, dgu) for i, dgu in enumerate(schedule.scenario.dgu) if dgu.present)
    statuses = {dgu.label or dgu.id: outcomes[i].verdict.status for i, dgu in present}
    keys = decide([*(finding(*found) for found in timed), *lacking(statuses)], radius)

    rows = result["requirements"]
    keys = requirements.with_requirements(keys, [row | {"step": None} for row in rows])
    times = {text: time for (_, text), time in timed.items()}
    times |= {row["text"]: row["time"] for row in rows}
    findings = [_dated(schedule, found, times.get(found["text"])) for found in keys["findings"]]
    return keys | {"findings": findings, "requirements": rows, "spectral_radius": radius}


def _follow(
    schedule: Schedule, history: RunHistory, report: Progress
) -> tuple[EnergyBalance, Combinations]:
    equilibria = Equilibria(schedule, history)
    balance = EnergyBalance(schedule)
    combinations = Combinations(history, equilibria.first_steps)
    for point in ChargeIntegrator(schedule, equilibria).points():
        balance.add(point)
        combinations.add(point)
        report("", schedule.interval_at(point.time), len(schedule.knots))  # the last job: checks
    balance.flush()
    return balance, combinations


def energy(
    network: Network,
    *,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Follow the network's profile by its own clock, from one equilibrium to the next.

    The batteries' charges are integrated on the way, and each distinct combination of active limits
    is checked for stability. Transients are left out.

    Parameters
    ----------
    network : Network
        A microgrid. With no profile, its events are followed for its duration.
    executor : concurrent.futures.Executor, optional
        Designs the units in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "units" has what each source has "delivered", "absorbed" and "curtailed", in kWh, and each
        battery's "final_charge". "unserved" is the load that was not served, and "series" has the
        signals over time. docs/studies.md lists the other keys.

    Examples
    --------
    >>> day = passigrid.studies.energy(passigrid.load("off-grid-48v"))
    >>> day["unserved"], day["units"]["solar"]["curtailed"] > 0
    (0.0, True)
    """
    scenario = common.microgrid(network)
    schedule = Schedule(scenario)
    design = Design(scenario, {}, executor, advise=False)
    history = _history(schedule, design)
    warnings = _event_warnings(schedule, history)
    report = common.task_progress(progress)
    balance, combinations = _follow(schedule, history, report)
    rows = [_dated(schedule, row, row["time"]) for row in combinations.checked()]
    report("", len(schedule.knots), len(schedule.knots))

    result: Keys = (
        balance.totals() | _figures(schedule, balance, combinations) | {"combinations": rows}
    )
    findings: dict[tuple[str, str], float | None] = dict(combinations.findings)
    if result["unserved"]:
        text = f"{_amount(result['unserved'])} of load is not served"
        findings["unserved", text] = balance.first_unserved
    warnings += [
        f"At {schedule.when(time)}, {text}." for _, time, text in combinations.abnormal.values()
    ]
    warnings += _reverse_currents(schedule, result["units"])
    clock = scenario.clock
    return {
        "scenario": network.name,
        "start": schedule.when(0.0),
        "end": schedule.when(schedule.span),
        "duration": schedule.span,
        "clock": clock and clock.model_dump(mode="json"),
        **result,
        **_verdict(schedule, design, result, findings),
        "warnings": warnings,
        "series": balance.series(),
    }


def energy_at(network: Network, time: str) -> Network:
    """Return one moment of `energy` as a network, to run or to test for single losses.

    Parameters
    ----------
    network : Network
        A microgrid.
    time : str
        By the profile's clock, such as "12:30" or "06-21 12:30".

    Returns
    -------
    Network
        It starts with the loads, the sources, the charges and the switches of that time.

    Examples
    --------
    >>> passigrid.studies.energy_at(passigrid.load("off-grid-48v"), "12:30")
    <Network 'off-grid-48v at 12:30' of 4 units>
    """
    scenario = common.microgrid(network)
    schedule = Schedule(scenario)
    until = schedule.read_time(time)
    design = Design(scenario, {}, advise=False) if _switching_steps(schedule) else None
    history = _history(schedule, design)
    for point in ChargeIntegrator(schedule, Equilibria(schedule, history)).points(until):
        charge = point.charge
    return Network(snapshot(schedule, until, charge, history.plant_at(schedule.step_at(until))))
