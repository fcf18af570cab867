"""The result of a design: a verdict for the plant server, and a controller that stays here."""

from dataclasses import dataclass

import numpy as np

from agents.certificate.controller import Controller
from agents.certificate.exact import check_exact
from agents.certificate.lm import Check, check_lm
from agents.certificate.unit import Unit
from protocol.messages import Briefing, Verdict


@dataclass(frozen=True, eq=False)
class Outcome:
    verdict: Verdict
    controller: Controller | None = None
    margin: float | None = None  # by which the check passed the passivity inequality


def check(briefing: Briefing, controller: Controller) -> Check:
    """Does `controller` keep the network's theorem true, with the links of this briefing?"""
    if briefing.exact is None:
        return check_lm(briefing.model, briefing.neighbours, briefing.options.admission, controller)
    with np.errstate(all="ignore"):
        return check_exact(Unit.of(briefing), briefing.exact.tolerance, controller)


def certified(briefing: Briefing, controller: Controller, reused: bool = False) -> Outcome | None:
    """The only place that makes a certified verdict."""
    result = check(briefing, controller)
    if not result.passed:
        return None
    verdict = Verdict(status="certified", capacity=result.capacity, reused=reused)
    return Outcome(verdict, controller, result.margins["passivity"])
