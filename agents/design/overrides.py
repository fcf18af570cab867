"""What an owner can ask of one unit's design beyond its briefing. None of it crosses the wire."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from agents.certificate.gain import CertifiedGain
from agents.control.linear import LinearController
from agents.control.pi import CascadedPi
from agents.controller import Controller
from gridmodels.arrays import Array
from protocol.messages import Briefing

# A cost f(E, G, H, S) that returns a convex cvxpy expression. It sees the user's coordinates.
CustomCost = Callable[[Any, Any, Any, Any], Any]


@dataclass(frozen=True, eq=False)
class OwnGain:
    """The request to certify this K, and to design no other."""

    K: Array


@dataclass(frozen=True, eq=False)
class OwnController:
    """The request to run this controller, with a certificate if it has a linear model."""

    controller: Controller


DesignOverride = CustomCost | OwnGain | OwnController


def controller_given_to(briefing: Briefing, override: DesignOverride | None) -> Controller | None:
    """Return the controller that the unit runs in place of a gain, if it is given one.

    An owner's gain or controller stands above the PI of the briefing.
    """
    if isinstance(override, OwnController):
        return override.controller
    if briefing.controller and not isinstance(override, OwnGain):
        return CascadedPi.of(briefing)
    return None


def needs_limiter(briefing: Briefing, override: DesignOverride | None) -> bool:
    """Return whether the unit's current limit is left to the predictive limiter.

    A cascaded PI clamps its own current reference, and a Python controller is told the limit.
    """
    return isinstance(
        controller_given_to(briefing, override), CertifiedGain | LinearController | None
    )
