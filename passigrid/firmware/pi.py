"""Checks a cascaded PI once more, and gives the values of its templates."""

from typing import Any

import numpy as np

from agents.control.pi import CascadedPi
from agents.design.given import judge
from passigrid.firmware.sources import Refused, Source
from protocol.verdicts import explain


def checked_capacity(source: Source, pi: CascadedPi) -> float:
    """Return the PI's capacity. Raises Refused unless it is the briefing's, and is certified."""
    if not (source.briefing.controller and pi.is_that_of(source.briefing)):
        raise Refused(f"unit {source.label}: the saved PI is not the one that it was briefed with")
    verdict = judge(source.briefing, pi).verdict
    if verdict.capacity is None:
        raise Refused(f"unit {source.label}: {explain(verdict, source.briefing)}")
    return verdict.capacity


def capacity_in_float(source: Source, pi: CascadedPi) -> float | None:
    """Return the capacity with the four gains rounded to float, if the PI is still certified."""
    terms = pi.terms
    gains = np.array([terms.kp_v, terms.ki_v, terms.kp_i, terms.ki_i])
    with np.errstate(all="ignore"):
        factors = np.where(gains > 0, gains.astype(np.float32) / gains, 1.0).tolist()
    rounded = pi.retuned(factors[:2], factors[2:])
    return judge(source.briefing, rounded, advise=False).verdict.capacity


def law_values(pi: CascadedPi) -> dict[str, Any]:
    """Return the templates' values on which a PI's code depends."""
    return {"pi": pi.terms, "limiter": None, "remembered": 1}
