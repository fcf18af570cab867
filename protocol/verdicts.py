"""A verdict in words, for logs, terminals and reports."""

import math

from protocol.messages import Briefing, Exact, Neighbour, Verdict


def degree(neighbours: list[Neighbour]) -> float:
    """The in-degree: the total weight of the links that act on a unit."""
    return math.fsum(other.l_ij for other in neighbours)


def _also_asked(exact: Exact) -> str:
    parts = {
        f"{exact.delay} step{'s' * (exact.delay != 1)} of delay": exact.delay,
        f"resistive loads of {exact.conductance:.3g} S": exact.conductance,
        f"constant power worth -{exact.negative_conductance:.3g} S": exact.negative_conductance,
        f"a tolerance of {100 * exact.tolerance:g} %": exact.tolerance,
        "one gain for all of its ranges": exact.corners,
    }
    named = [text for text, value in parts.items() if value]
    return ", with " + " and ".join(named) if named else ""


def right_half_plane_zero(exact: Exact | None) -> float | None:
    """The lowest of a boost's, in hertz. From u to V, the numerator is b0 s + a01 b1 - a11 b0."""
    zeros = [
        each.A[1][1] - each.A[0][1] * each.B[1][0] / each.B[0][0]
        for each in (exact and exact.corners) or ()
        if each.B[0][0]
    ]
    return min((zero / (2 * math.pi) for zero in zeros if zero > 0), default=None)


def _limit_refused(verdict: Verdict, briefing: Briefing) -> str:
    ways = []
    if (share := verdict.workable_step) is not None:
        if briefing.exact:
            ways.append(f"sample_time = {share * briefing.exact.sample_time:.3g}")
        else:
            ways.append(f"{share:g} times the sample_time")
        ways.append(f"L and C each {1 / share:.3g} times as large")
    if verdict.workable_delay is not None:
        ways.append(f"input_delay = {verdict.workable_delay}")
    tried = f" The limit is accepted with {', or with '.join(ways)}." if ways else ""
    return (
        "its current_limit is refused: its LC filter rings too fast for its sample time and delay,"
        f" so no stable limiter was found that holds the current.{tried} Or leave current_limit"
        " out, and limit the current in hardware"
    )


def explain(verdict: Verdict, briefing: Briefing) -> str:
    """What the verdict means and, for a refusal, the ways out that the agent has checked."""
    coupling = degree(briefing.neighbours)
    siemens = " S" if briefing.model.integrator is not None else ""
    if verdict.status == "certified":
        capacity = "" if verdict.capacity is None else f", capacity {verdict.capacity:.4g}{siemens}"
        return f"certified for a coupling of {coupling:.4g}{siemens}{capacity}"
    if verdict.cause == "crashed":
        return "its agent crashed in the design, and has logged the cause"
    if verdict.cause == "uncontrollable":
        size = "" if verdict.mode is None else f" of magnitude {verdict.mode:.6g}"
        return f"no input can move its mode{size}, which does not decay by itself"
    if verdict.cause == "limiter":
        return _limit_refused(verdict, briefing)
    options = briefing.options
    if verdict.status == "uncertified":
        return (
            f"the given gain is NOT CERTIFIED: no storage was found with which it meets the"
            f" `{options.certificate}` certificate at a coupling of {coupling:.4g}{siemens}"
        )
    asked = f"the `{options.certificate}` certificate at a coupling of {coupling:.4g}{siemens}"
    if options.eps0 is not None:
        asked += f" and eps0 = {options.eps0:g}"
    elif briefing.exact is None:
        asked += ", even with a millionth of its usual eps0"
    if briefing.exact is not None:
        asked += _also_asked(briefing.exact)
    if verdict.cause == "proved":
        text = f"proved infeasible: no gain meets {asked}"
    else:
        text = (
            f"the solver failed: it found neither a gain for {asked} nor a proof that none exists"
        )
    if zero := right_half_plane_zero(briefing.exact):
        text += (
            f". At its current limit and lowest source, this boost has a right-half-plane zero at"
            f" {zero:.3g} Hz, which its voltage loop must stay well under"
        )
    if verdict.workable_coupling is not None:
        share = verdict.workable_coupling
        text += f". It is certified with its links at {100 * share:.3g} % of their weight"
        if coupling > 0:
            text += f" (largest coupling found: {share * coupling:.4g}{siemens})"
    if verdict.workable_eps0 is not None:
        text += f". It is certified with eps0 = {verdict.workable_eps0:g}"
    return text
