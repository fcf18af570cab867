"""The way from a candidate gain to a verdict. Nothing else may call a gain certified."""

import decimal
from dataclasses import dataclass, replace

import numpy as np

from agents.certificate.augmented import AugmentedUnit, fits
from agents.certificate.exact import check_exact
from agents.certificate.gain import CertificateCheck, CertifiedGain
from agents.certificate.lm import check_lm
from agents.controller import Controller
from protocol.messages import Briefing, Verdict

_THREE_DIGITS_DOWN = decimal.Context(prec=3, rounding=decimal.ROUND_DOWN)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of a design: a verdict for the plant server, and a controller that stays here."""

    verdict: Verdict
    controller: Controller | None = None
    margin: float | None = None  # by which the check passed the passivity inequality

    @property
    def gain(self) -> CertifiedGain | None:
        """The controller if it is state feedback, as the result of every search is."""
        return self.controller if isinstance(self.controller, CertifiedGain) else None


def check(briefing: Briefing, controller: CertifiedGain, index: float = 0.0) -> CertificateCheck:
    """Check the certificate that the network rests on, for the links of this briefing.

    Under `exact`, `index` asks for that much output passivity index (S) on top.
    """
    if briefing.exact is None:
        return check_lm(briefing.model, briefing.neighbours, briefing.options.admission, controller)
    if not fits(briefing, controller.K, controller.K_at_corners):
        return CertificateCheck({"shapes": -1.0})
    with np.errstate(all="ignore"):
        models = AugmentedUnit.of(briefing, controller.K, controller.K_at_corners)
        return check_exact(*models.with_extra_index(index), controller)


def certified(
    briefing: Briefing, controller: CertifiedGain, reused: bool = False
) -> Outcome | None:
    """Return a certified outcome if the controller passes the check, and None otherwise."""
    result = check(briefing, controller)
    if not result.passed:
        return None
    verdict = Verdict(status="certified", capacity=result.capacity, reused=reused)
    return Outcome(verdict, controller, result.margins["passivity"])


def with_proved_index(
    briefing: Briefing, outcome: Outcome, index: float, proof: CertifiedGain
) -> Outcome | None:
    """Return the outcome with this output passivity index (S), or None if `proof` fails the check.

    `proof` has the outcome's gain and a storage of its own. The verdict calls the index `reserve`.
    It is cut to three digits, so that it discloses no more than it must.
    """
    gain = outcome.gain
    if not (
        briefing.exact
        and isinstance(gain, CertifiedGain)
        and np.array_equal(gain.K, proof.K)
        and index > 0
    ):
        return None
    index = float(_THREE_DIGITS_DOWN.create_decimal(index))
    if not check(briefing, proof, index).passed:
        return None
    return replace(outcome, verdict=outcome.verdict.model_copy(update={"reserve": index}))
