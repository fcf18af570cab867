"""The verdict on an owner's controller, which is certified as it is or said not to be."""

import math
from dataclasses import replace

import numpy as np

from agents.certificate.augmented import line_filter_of
from agents.certificate.outcome import Outcome, certified
from agents.certificate.unit import UnitModel, corners_of
from agents.control.linear import LinearController
from agents.control.pi import CascadedPi
from agents.controller import Controller
from agents.design import NUMERICAL_ERRORS
from agents.design.exact import given_controller
from agents.design.exact.given_controller import Families
from agents.design.exact.passivity_index import with_passivity_index
from agents.design.retuning import nearest_retuning
from agents.margins.worst_case import Parasitics, worst_case_loads
from gridmodels.linear import StateSpace
from protocol.messages import Briefing, Verdict


@np.errstate(all="ignore")
def judge(briefing: Briefing, controller: Controller, advise: bool = True) -> Outcome:
    """Return the outcome for this controller with the briefing's links. It is never infeasible.

    A certificate that the controller holds is tried first. With `advise`, the verdict on a PI that
    fails has the nearest retuning that passes.
    """
    if not isinstance(controller, CascadedPi | LinearController) or briefing.exact is None:
        return Outcome(Verdict(status="uncertified"), controller)
    model = controller.linear_model()
    families = controller.families(briefing) if isinstance(controller, CascadedPi) else []
    outcome = None
    if controller.proof and given_controller.is_proof_of(controller.proof, model, families):
        outcome = certified(briefing, controller.proof)
    outcome = outcome or given_controller.certify(briefing, model, families)
    if outcome:
        if outcome.gain is not controller.proof:
            controller = replace(controller, proof=outcome.gain)
        return replace(with_passivity_index(briefing, outcome), controller=controller)

    verdict = _failure(briefing, controller, families)
    retuning = None
    if advise and isinstance(controller, CascadedPi):
        retuning = nearest_retuning(briefing, controller)
    if retuning:
        factors = {
            "workable_voltage_loop": retuning.voltage,
            "workable_current_loop": retuning.current,
        }
        verdict = verdict.model_copy(update=factors)
    return Outcome(verdict, replace(controller, proof=None) if controller.proof else controller)


def _failure(
    briefing: Briefing, controller: CascadedPi | LinearController, families: Families
) -> Verdict:
    """Return the verdict of a controller with no certificate, with the frequency at which it fails.

    The cause is "proved" if the unit is unstable under a load that the certificate would cover.
    """
    assert briefing.exact is not None
    model, T = controller.linear_model(), briefing.exact.sample_time
    try:
        pole = _least_stable_pole(briefing, model)
        if abs(pole) >= 1:
            frequency = abs(np.angle(pole)) / (2 * math.pi * T)
            return Verdict(status="uncertified", cause="proved", frequency=_rounded(frequency))
        if isinstance(controller, CascadedPi) and _fails_by_aliasing(briefing, controller):
            return Verdict(status="uncertified", cause="solver", frequency=_rounded(1 / T))
        weakest = given_controller.weakest_frequency(briefing, model, families)
    except NUMERICAL_ERRORS:  # gains so large that the loop overflows
        weakest = None
    return Verdict(status="uncertified", cause="solver", frequency=weakest and _rounded(weakest))


def _fails_by_aliasing(briefing: Briefing, pi: CascadedPi) -> bool:
    """Return whether the lines are too stiff for any PI, since it integrates the sampled voltage.

    It takes the ripple of a current at the sample rate, or at a multiple of it, for a constant
    error. Between a constant current and those, the Hermitian part of its impedance is thus about
    [droop b; b 0], with b = T / (2 sqrt(12) C). No eigenvalue may be under -1/(2c).
    """
    converter, unit = pi.converter, UnitModel.of(briefing)
    b = converter.sample_time / (2 * math.sqrt(12) * converter.capacitance)
    if line_filter := line_filter_of(briefing):
        b *= line_filter.ratio
    shortage = math.hypot(converter.droop / 2, b) - converter.droop / 2
    return 2 * (unit.din + unit.G) * shortage > 1


def _least_stable_pole(briefing: Briefing, model: StateSpace) -> complex:
    """Return the largest pole of the unit's own loop, under its worst loads and at its corners."""
    poles = [
        np.linalg.eigvals(loaded.impedance(model).A)
        for unit in [UnitModel.of(briefing), *corners_of(briefing)]
        for loaded in worst_case_loads(unit, Parasitics())
    ]
    return complex(max(np.concatenate(poles), key=abs))


def _rounded(frequency: float) -> float:
    """Round to three digits, so that a verdict discloses no more of the gains than it must."""
    return float(f"{frequency:.2e}")
