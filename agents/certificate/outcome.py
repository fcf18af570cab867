"""The result of a design: a verdict for the plant server, and a controller that stays here."""

from dataclasses import dataclass

from agents.certificate.check import check
from agents.control.controller import Controller
from protocol.messages import Briefing, Verdict


@dataclass(frozen=True, eq=False)
class Outcome:
    verdict: Verdict
    controller: Controller | None = None
    margin: float | None = None  # by which the check passed Lemma 1


def certified(briefing: Briefing, controller: Controller, reused: bool = False) -> Outcome | None:
    """A certified outcome if `controller` keeps the network's theorem true with these links."""
    result = check(briefing.model, briefing.neighbours, briefing.options.admission, controller)
    if not result.passed:
        return None
    verdict = Verdict(status="certified", capacity=result.capacity, reused=reused)
    return Outcome(verdict, controller, result.margins["passivity"])
