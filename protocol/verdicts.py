"""A verdict in words, for logs, terminals and reports."""

import math

from protocol.messages import Briefing, Exact, Neighbour, PiData, Verdict

_OBSTACLES = {
    "constant-power": "its constant power needs a quicker voltage loop than it can have",
    "lines": "its lines are too stiff for the voltage loop that it can have",
    "ranges": "no one gain was stable over its range of source voltage and current, even unloaded",
    "between-corners": (
        "a gain passes at the corners of its range of source voltage and current, but that range is"
        " too wide to prove it between them"
    ),
    "delay": "its delay is too long for the proof over its range of source voltage and current",
}


def degree(neighbours: list[Neighbour]) -> float:
    """Return the in-degree: the total weight of the links that act on a unit."""
    return math.fsum(other.l_ij for other in neighbours)


def right_half_plane_zero(exact: Exact | None) -> float | None:
    """Return the lowest right-half-plane zero of a DGU's corners, in Hz, if they have one.

    From the duty cycle to V, the numerator is B_V s + A_VI B_I - A_II B_V. B_V is zero unless the
    converter is bilinear.
    """
    if exact is None or exact.corners is None:
        return None
    zeros = []
    for corner in exact.corners:
        (_, A_VI, _), (_, A_II, _), _ = corner.A
        (B_V,), (B_I,), _ = corner.B
        if B_V:
            zeros.append(A_II - A_VI * B_I / B_V)
    return min((zero / (2 * math.pi) for zero in zeros if zero > 0), default=None)


def _weight(value: float, briefing: Briefing) -> str:
    """Format the weight of links. A DGU's, which has an integrator, is a conductance."""
    return f"{value:.4g}" if briefing.model.integrator is None else f"{value:.4g} S"


def _certificate_at_coupling(briefing: Briefing) -> str:
    coupling = _weight(degree(briefing.neighbours), briefing)
    return f"the `{briefing.options.certificate}` certificate at a coupling of {coupling}"


def _exact_demands(exact: Exact) -> list[str]:
    demands = []
    if exact.delay:
        demands.append("1 step of delay" if exact.delay == 1 else f"{exact.delay} steps of delay")
    if exact.conductance:
        demands.append(f"resistive loads of {exact.conductance:.3g} S")
    if exact.negative_conductance:
        demands.append(f"constant power worth -{exact.negative_conductance:.3g} S")
    if exact.tolerance:
        demands.append(f"a tolerance of {100 * exact.tolerance:g} %")
    if exact.line_time_constant:
        demands.append(f"lines with an L/R of up to {exact.line_time_constant:g} s")
    if exact.corners:
        demands.append("one gain for all of its ranges")
    return demands


def _problem(briefing: Briefing) -> str:
    """Describe all that a gain had to meet."""
    text, eps0 = _certificate_at_coupling(briefing), briefing.options.eps0
    if eps0 is not None:
        text += f" and eps0 = {eps0:g}"
    elif briefing.exact is None:
        text += ", even with a millionth of its usual eps0"
    if briefing.exact is not None and (demands := _exact_demands(briefing.exact)):
        text += ", with " + " and ".join(demands)
    return text


def _explain_infeasible(verdict: Verdict, briefing: Briefing) -> str:
    problem = _problem(briefing)
    if verdict.cause == "proved":
        text = f"proved infeasible: no gain meets {problem}"
    elif verdict.obstacle:
        text = f"{_OBSTACLES[verdict.obstacle]}. No gain was found for {problem}"
    elif not any(map(any, briefing.model.B)):
        text = f"it has no input, so it was tried as it is: no storage was found for {problem}"
    else:
        text = (
            f"the solver failed: it found neither a gain for {problem} nor a proof that none exists"
        )
    if zero := right_half_plane_zero(briefing.exact):
        name = briefing.converter.topology if briefing.converter else "converter"
        text += (
            f". At its current limit and lowest source, this {name} has a right-half-plane zero at"
            f" {zero:.3g} Hz, which its voltage loop must stay well under"
        )
    factor, coupling = verdict.workable_coupling, degree(briefing.neighbours)
    if factor is not None:
        text += f". It is certified with its links at {100 * factor:.3g} % of their weight"
        if coupling > 0:
            text += f" (largest coupling found: {_weight(factor * coupling, briefing)})"
    if verdict.workable_eps0 is not None:
        text += f". It is certified with eps0 = {verdict.workable_eps0:g}"
    return text


def _explain_refused_limit(verdict: Verdict, briefing: Briefing) -> str:
    advice, factor = [], verdict.workable_step
    cause = (
        "its LC filter rings too fast for its sample time and delay, so no stable limiter was found"
        " that holds the current"
    )
    if verdict.workable_measuring:
        advice.append("measures_source = true")
        cause = "no limiter was found that is stable over the whole range of its source voltage"
    if factor is not None:
        if briefing.exact:
            advice.append(f"sample_time = {factor * briefing.exact.sample_time:.3g}")
        else:
            advice.append(f"{factor:g} times the sample_time")
        advice.append(f"L and C each {1 / factor:.3g} times as large")
    if verdict.workable_delay is not None:
        advice.append(f"input_delay = {verdict.workable_delay}")
    text = f"its current_limit is refused: {cause}"
    if advice:
        text += f". The limit is accepted with {', or with '.join(advice)}"
    if not (briefing.converter and briefing.converter.model().is_bilinear()):  # which needs one
        text += ". Or leave current_limit out, and limit the current in hardware"
    return text


def _retuning(verdict: Verdict, pi: PiData) -> str:
    """Return the keys of the retuning that the verdict has as factors, as a scenario takes them."""
    loops = {
        "voltage": (pi.voltage, verdict.workable_voltage_loop),
        "current": (pi.current, verdict.workable_current_loop),
    }
    keys = []
    for name, ((kp, ki), factors) in loops.items():
        on_kp, on_ki = factors or (1.0, 1.0)
        keys.append(f"{name} = [{kp * on_kp:.6g}, {ki * on_ki:.6g}]")
    return ", ".join(keys)


def _explain_uncertified(verdict: Verdict, briefing: Briefing) -> str:
    """Word the verdict on an owner's controller. With no cause, no certificate was tried."""
    if verdict.cause is None:
        return "its own controller is NOT CERTIFIED: nothing is proved about it"
    if verdict.frequency is None:
        return (
            "the given gain is NOT CERTIFIED: no storage was found with which it meets"
            f" {_certificate_at_coupling(briefing)}"
        )
    text = f"its {'PI' if briefing.controller else 'controller'} is NOT CERTIFIED: "
    if verdict.cause == "proved":
        text += f"it is unstable at {verdict.frequency:g} Hz under a load that it must take"
    elif briefing.exact and verdict.frequency * briefing.exact.sample_time > 0.75:
        text += (
            f"it fails at the sample rate, {verdict.frequency:g} Hz, where ripple aliases into its"
            " integrator (more capacitance, droop, a higher rate or weaker lines would help)"
        )
    else:
        text += f"it is furthest from passive at {verdict.frequency:g} Hz"
    text += f", and does not meet {_problem(briefing)}"
    if briefing.controller and verdict.workable_voltage_loop:
        text += f". It is certified with {_retuning(verdict, briefing.controller)}"
    return text


def explain(verdict: Verdict, briefing: Briefing) -> str:
    """Return what the verdict means and, for a refusal, the advice that the agent has checked."""
    if verdict.status == "certified":
        text = f"certified for a coupling of {_weight(degree(briefing.neighbours), briefing)}"
        if verdict.capacity is not None:
            text += f", capacity {_weight(verdict.capacity, briefing)}"
        return text
    if verdict.cause == "crashed":
        return "its agent crashed in the design, and has logged the cause"
    if verdict.cause == "uncontrollable":
        size = "" if verdict.mode is None else f" of magnitude {verdict.mode:.6g}"
        return f"no input can move its mode{size}, which does not decay by itself"
    if verdict.cause == "limiter":
        return _explain_refused_limit(verdict, briefing)
    if verdict.status == "uncertified":
        return _explain_uncertified(verdict, briefing)
    return _explain_infeasible(verdict, briefing)
