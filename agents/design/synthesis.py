"""From a briefing to a checked controller, or to the reason why there is none."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.certificate.check import check
from agents.certificate.outcome import Outcome, certified
from agents.control.controller import Controller
from agents.design import programs
from agents.design.infeasibility import refuted, stuck_mode
from agents.design.problem import Problem, local_lqr, matrices, natural_eps0, pose
from agents.design.programs import CustomCost
from agents.design.scaling import Point, Scaling
from protocol.messages import Briefing, Cause, Verdict

_MARGIN = 1e-7  # asked of the scaled LMI
_RESCALINGS = 6
_EPS0_STEPS = (1.0, 1e-2, 1e-4, 1e-6)  # tried in turn when the agent chooses eps0 itself
_BLENDS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_REWARDS = (1e-5, 1e-7, 0.0)
_BREAKDOWN = (np.linalg.LinAlgError, ArithmeticError)


class _Search:
    """The attempts at one unit's problem, for one eps0."""

    def __init__(self, briefing: Briefing, share: float = 1.0, cost: CustomCost | None = None):
        self.briefing, self.cost = briefing, cost
        self.lqr = local_lqr(briefing)
        eps0 = briefing.options.eps0 or natural_eps0(briefing, self.lqr)
        self.problem: Problem = pose(briefing, self.lqr, float(f"{eps0 * share:.15g}"))
        self.guess = self.lqr.weight * self.lqr.P + self.problem.floor
        self.visited: list[Scaling] = []

    def accepted(self, candidate: Controller | None) -> Controller | None:
        briefing = self.briefing
        certificates = {briefing.options.certificate, briefing.options.admission}
        if candidate is not None and all(
            check(briefing.model, briefing.neighbours, each, candidate).passed
            for each in certificates
        ):
            return candidate
        return None

    def accepted_point(self, scaling: Scaling, point: Point | None) -> Controller | None:
        with suppress(*_BREAKDOWN):
            return self.accepted(scaling.controller(point)) if point else None
        return None

    def first_scaling(self) -> Scaling:
        return Scaling(self.problem, self.guess, self.problem.floor, self.problem.ceiling)

    def widest(self, found: Controller) -> Controller | None:
        """The same gain and dissipation, with the least D and so the largest capacity."""
        problem = self.problem
        shape = problem.ceiling / problem.ceiling.max()
        d = float(np.max(np.diag(problem.F.T @ found.P @ problem.F) / shape))
        with suppress(*_BREAKDOWN):
            scaling = Scaling(problem, found.P, problem.floor, shape * d if d else problem.ceiling)
            return self.accepted(programs.least_feedthrough(scaling, 1e-6, found.K, found.Gamma))
        return None

    def optimum(self, scaling: Scaling) -> Point | None:
        options = self.briefing.options
        if self.cost is not None:
            return programs.custom(scaling, _MARGIN, self.cost)
        if options.cost == "lqr-gain":
            return programs.lqr_gain(scaling, _MARGIN, self.lqr.K)
        if options.cost == "lqr-storage":
            return programs.lqr_storage(scaling, _MARGIN, np.array(options.storage_target))
        if options.cost == "dissipation":
            return programs.dissipation(scaling, _MARGIN)
        return programs.feasible(scaling, _MARGIN)

    def interior(self) -> tuple[Scaling, Point, Controller] | None:
        """A certified point, found by maximising the margin and rescaling around the result."""
        with suppress(*_BREAKDOWN):
            scaling = self.first_scaling()
            for _ in range(_RESCALINGS):
                self.visited.append(scaling)
                point = programs.centre(scaling)
                if point is None:
                    break
                if found := self.accepted_point(scaling, point):
                    return scaling, point, found
                scaling = scaling.around(point)
        return None

    def minimise(self) -> Controller | None:
        with suppress(*_BREAKDOWN):
            scaling = self.first_scaling()
            if found := self.accepted_point(scaling, self.optimum(scaling)):
                return found
        inside = self.interior()
        if inside is None:
            return None
        scaling, centre, fallback = inside
        with suppress(*_BREAKDOWN):
            for _ in range(3):
                scaling = scaling.around(centre)
                centre, best = programs.centre(scaling) or centre, self.optimum(scaling)
                # The LMI is convex: a step towards the centre mends a point just outside it.
                for share in _BLENDS if best else ():
                    if best and (
                        found := self.accepted_point(scaling, best.towards(centre, share))
                    ):
                        return found
        return replace(fallback, optimal=False)

    def run(self) -> Controller | None:
        problem = self.problem
        named = None if self.cost else self.briefing.options.cost
        if named == "lqr-gain":
            wish = Controller(self.lqr.K, self.guess, problem.floor, np.zeros(0), problem.eps0)
            if found := self.widest(wish):
                return found
        found = self.minimise()
        if found is None or named not in ("lqr-gain", "feasible"):
            return found  # any other cost has its own use for P and Gamma
        wider = self.widest(replace(found, Gamma=problem.floor) if named == "lqr-gain" else found)
        return replace(wider, optimal=found.optimal) if wider else found

    def proved_infeasible(self) -> bool:
        with suppress(*_BREAKDOWN):
            scalings = self.visited[:1] + self.visited[:0:-1]
            return any(refuted(each, reward) for each in scalings for reward in _REWARDS)
        return False


def synthesise(briefing: Briefing, cost: CustomCost | None = None, advise: bool = True) -> Outcome:
    """Design a controller. With `advise`, a failure comes with ways out that have been solved."""
    cause: Cause = "solver"
    with np.errstate(all="ignore"), suppress(*_BREAKDOWN):
        for share in _shares(briefing):
            search = _Search(briefing, share, cost)
            found = search.run()
            if found and (outcome := certified(briefing, found)):
                return outcome
        mode = stuck_mode(*matrices(briefing)[:2])
        if mode is not None:
            return Outcome(Verdict(status="infeasible", cause="uncontrollable", mode=mode))
        cause = "proved" if search.proved_infeasible() else "solver"
    return Outcome(
        Verdict(
            status="infeasible",
            cause=cause,
            workable_coupling=_workable_coupling(briefing) if advise else None,
            workable_eps0=_workable_eps0(briefing) if advise else None,
        )
    )


def _shares(briefing: Briefing) -> tuple[float, ...]:
    return _EPS0_STEPS if briefing.options.eps0 is None else (1.0,)


def solvable(briefing: Briefing) -> bool:
    """Whether a gain passes the check, whatever its cost."""
    with np.errstate(all="ignore"), suppress(*_BREAKDOWN):
        extremes = sorted({_shares(briefing)[0], _shares(briefing)[-1]})
        return any(_Search(briefing, share).interior() for share in extremes)
    return False


def _workable_coupling(briefing: Briefing) -> float | None:
    """The largest share of all its links that the unit can take, to within about 1 %."""

    def works(share: float) -> bool:
        weaker = [
            j.model_copy(update={"l_ij": j.l_ij * share, "l_ji": j.l_ji * share})
            for j in briefing.neighbours
        ]
        return solvable(briefing.model_copy(update={"neighbours": weaker}))

    tried = (10.0**-k for k in range(1, 7)) if briefing.neighbours else ()
    low = next((share for share in tried if works(share)), None)
    if low is None:
        return None
    high = 10 * low
    while high > 1.011 * low:
        middle = float(f"{math.sqrt(low * high):.3g}")
        low, high = (middle, high) if works(middle) else (low, middle)
    return low


def _workable_eps0(briefing: Briefing) -> float | None:
    """The largest power of ten under the given eps0 that works."""
    given = briefing.options.eps0
    if given is None:
        return None
    top = math.ceil(math.log10(given)) - 1
    for exponent in range(min(top, 6), min(top - 4, -10), -1):
        eps0 = float(f"1e{exponent}")
        options = briefing.options.model_copy(update={"eps0": eps0})
        if eps0 > 0 and solvable(briefing.model_copy(update={"options": options})):
            return eps0
    return None
