"""The table of the kinds of controller."""

from collections.abc import Callable
from typing import NamedTuple

from agents.certificate.gain import CertifiedGain
from agents.control.limiter import Limiter
from agents.control.linear import LinearController, LinearLaw
from agents.control.pi import CascadedPi
from agents.control.pi_law import PiLaw
from agents.control.python import PythonController, PythonLaw
from agents.control.recorded import RecordedInputs, RecordedLaw
from agents.control.state_feedback import FeedbackLaw
from agents.controller import ControlLaw, Controller
from protocol.messages import Briefing


class ControllerKind(NamedTuple):
    """The class of a controller's parameters, and that of the law which runs them.

    The law is made from the unit's briefing and its current limiter, if it has one.
    """

    controller: type[Controller]
    law: Callable[[Briefing, Limiter | None], ControlLaw]


KINDS = {
    CertifiedGain.kind: ControllerKind(CertifiedGain, FeedbackLaw),
    CascadedPi.kind: ControllerKind(CascadedPi, PiLaw),
    LinearController.kind: ControllerKind(LinearController, LinearLaw),
    PythonController.kind: ControllerKind(PythonController, PythonLaw),
    RecordedInputs.kind: ControllerKind(RecordedInputs, RecordedLaw),
}


def proof_of(controller: Controller | None) -> CertifiedGain | None:
    """Return the matrices that would certify a controller, if it has any.

    For a controller with states, their K is [D C; B A]. Only the check can tell whether they hold.
    """
    if isinstance(controller, CascadedPi | LinearController):
        return controller.proof
    return controller if isinstance(controller, CertifiedGain) else None


def make_law(briefing: Briefing, controller: Controller, limiter: Limiter | None) -> ControlLaw:
    """Return the law that runs this controller in the briefing's unit, ready to `start`.

    Raises MissingController for one that a file only names.
    """
    law = KINDS[controller.kind].law(briefing, limiter)
    law.configure(briefing, controller)
    return law
