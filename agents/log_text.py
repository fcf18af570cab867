"""The sentences of an agent's readable log, and how often it writes them."""

from collections.abc import Iterable, Mapping, Sequence

from protocol.messages import (
    PEER_MESSAGE_SIZE,
    RECEIVED_KEY,
    SENT_KEY,
    Briefing,
    Decision,
    Dismissal,
    Hello,
    Message,
    Neighbour,
    Proposal,
    Refusal,
    Setpoint,
    Start,
    Stop,
    Welcome,
)

_SHOWN_FIGURES = "storage", "supply", "dissipation", "defect"


def is_routine(message: Message) -> bool:
    """Return whether a message is too frequent for the readable log. The capture still has it."""
    if isinstance(message, Setpoint):
        return message.ramp
    return message.kind in ("step", "input", "wait")


def summary_period(steps: int) -> int:
    """Return how many steps lie between two summaries in the log of a run of this length."""
    return max(200, -(-steps // 20))


def _vector(values: Iterable[float]) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in values) + "]"


def _neighbours(neighbours: list[Neighbour]) -> str:
    links = [
        f"{j.unit} (l_ij {j.l_ij:.4g}, l_ji {j.l_ji:.4g}{', C_j' if j.C else ''})"
        for j in neighbours
    ]
    return "neighbours " + ", ".join(links) if links else "no neighbours"


def _briefing(briefing: Briefing) -> str:
    text = "briefed: my own A, B, F, C"
    if briefing.exact:
        text += ", sample time, delay and load bounds,"
    elif briefing.options.storage_target is not None:
        text += ", a block of the central Riccati solution"
    text += f" and {_neighbours(briefing.neighbours)}"
    if briefing.controller:
        text += "; my controller is a given PI"
    if briefing.peers:
        text += "; I share current with " + ", ".join(briefing.peers)
    return text


def describe_message(message: Message) -> str:
    """Return the log's sentence for a message, from the agent's point of view."""
    match message:
        case Hello():
            return f"said hello as incarnation {message.incarnation}"
        case Welcome():
            return f"welcomed to run {message.run}"
        case Briefing():
            return _briefing(message)
        case Proposal():
            neighbours = _neighbours(message.neighbours)
            return f"step {message.step}: asked to hold a certificate with {neighbours}"
        case Start():
            applied = f" at u = {_vector(message.u)}" if message.u else ""
            return f"step {message.step}: took over{applied}"
        case Setpoint():
            return (
                f"step {message.step}: new set-point {_vector(message.target.reference)},"
                f" feed-forward {_vector(message.target.feedforward)}"
            )
        case Decision():
            return f"step {message.step}: the change {'goes ahead' if message.commit else 'is off'}"
        case Dismissal():
            return f"dismissed: {message.reason}"
        case Refusal():
            return f"refused: {message.reason}"
        case Stop():
            return f"told to stop: the run is {message.status}"
    return message.kind


def describe_summary(
    step: int,
    signals: Mapping[str, Sequence[float]],
    figures: Mapping[str, float],
    peers: Sequence[str],
) -> str:
    """Return the log's sentence for a summary. `signals` has the keys of a step and its input."""
    vectors = (f"{key} = {_vector(signals[key])}" for key in ("x", "v", "u"))
    parts = [f"step {step}: " + ", ".join(vectors)]
    if shown := [f"{name} {figures[name]:.3g}" for name in _SHOWN_FIGURES if name in figures]:
        parts.append(", ".join(shown))
    for k, peer in enumerate(peers):
        message = slice(PEER_MESSAGE_SIZE * k, PEER_MESSAGE_SIZE * (k + 1))
        received = _vector(signals[RECEIVED_KEY][message])
        sent = _vector(signals[SENT_KEY][message])
        parts.append(f"received {received} from {peer}, and sent it {sent}")
    return "; ".join(parts)
