"""From a briefing to a controller that passes the `exact` check.

Riccati equations give the default gain, and the storage and capacity of any fixed gain. A cost
needs the semidefinite program, which the default gain scales.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.certificate.controller import Array
from agents.certificate.outcome import Outcome, certified
from agents.certificate.refutation import refuted
from agents.certificate.unit import Unit
from agents.design import costs
from agents.design.costs import Cost
from agents.design.exact.problem import Problem
from agents.design.exact.program import optima
from agents.design.scaling import BREAKDOWN, Coordinates
from agents.design.wishes import CustomCost
from protocol.messages import Briefing

# Sizes that suit the wanted bandwidth can be far off for states that are much slower.
_SLOWER = (1.0, 30.0, 1000.0)


def _hopeless(problem: Problem) -> bool:
    briefing, sizes = problem.briefing, problem.sizes
    floor = (briefing.options.eps0 or 0.0) * problem.period * np.eye(len(sizes.x))
    return refuted(Unit.of(briefing), sizes.x, sizes.v, floor)


def _cheapest(problem: Problem, custom: CustomCost | None) -> Outcome | None:
    options, guess = problem.briefing.options, problem.default_gain()
    default = guess and problem.widest(guess.K, guess)
    if not (guess and default and default.controller):
        return None
    named = None if custom else options.cost
    if named == "lqr-gain":
        if options.Q is None and options.R is None:
            return default
        if outcome := problem.widest(problem.regulator(), guess):
            return outcome

    def cost(s: Coordinates) -> Cost:
        if custom is not None:
            return costs.custom(s, custom, normalised=True)
        if named == "lqr-gain":
            return costs.lqr_gain(s, problem.regulator() * problem.of_K)
        return costs.dissipation(s) if named == "dissipation" else costs.feasible()

    with suppress(*BREAKDOWN):
        for found in optima(problem, guess, default.controller, cost):
            if outcome := certified(problem.briefing, found):
                # Any other cost has its own use for P and Gamma.
                free = named in ("lqr-gain", "feasible") and found.optimal
                return (free and problem.widest(found.K / problem.of_K, guess)) or outcome
    return replace(default, controller=replace(default.controller, optimal=False))


def design(briefing: Briefing, cost: CustomCost | None) -> Outcome | bool:
    """A certified outcome, or else whether it is proved that there is none."""
    for slower in _SLOWER:
        with suppress(*BREAKDOWN):
            problem = Problem(briefing, slower)
            if found := _cheapest(problem, cost) or _hopeless(problem):
                return found
    return False


def certify(briefing: Briefing, K: Array) -> Outcome | None:
    """The gain K as it is, with its largest capacity."""
    for slower in _SLOWER:
        with suppress(*BREAKDOWN):
            problem = Problem(briefing, slower)
            guess = problem.default_gain(refined=False)
            if guess and (outcome := problem.widest(K / problem.of_K, guess)):
                # The scaling has rounded the gain, and it is the user's that must pass.
                assert outcome.controller is not None
                return certified(briefing, replace(outcome.controller, K=K))
    return None


def solvable(briefing: Briefing) -> bool:
    """Whether a gain passes the check, whatever its cost."""
    for slower in _SLOWER:
        with suppress(*BREAKDOWN):
            problem = Problem(briefing, slower)
            guess = problem.default_gain(refined=False)
            if guess and problem.widest(guess.K, guess):
                return True
            if _hopeless(problem):
                break
    return False
