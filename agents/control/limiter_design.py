"""Tunes a unit's current limiter, and checks its loop, from the unit's own data.

At the limit, the limiter is a current loop of its own. A quick one with full feed-forward of the
voltage holds the limit best, but can be unstable where the LC filter is fast against the delay. So
each of a family of candidates is tried against loads and parasitics, and the one that holds the
limit best is taken. Neither the controller nor the unit's links play a part.

Time is counted in samples here, so L and C stand for L / T and C / T.
"""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from agents.certificate.outcome import Outcome
from agents.certificate.unit import UnitModel
from agents.compatibility import converter_of
from agents.control.converter import in_samples
from agents.control.limiter import LEAST_SLOPE, Limiter
from agents.margins.worst_case import LoadedUnit, Parasitics
from gridmodels.arrays import Array
from gridmodels.converters.base import Converter, Range
from gridmodels.linear import StateSpace, closed_loop, zero_order_hold
from protocol.messages import MAX_CONTROLLER_STATES, Briefing, ConverterData, Model, Verdict

# The family of candidates. The first entry of each makes the usual limiter.
_PACES = 0.6, 0.9, 0.25  # times 2 / (delay + 2)
_RATES = 0.6, 0.3, 0.1  # likewise
_FEEDFORWARDS = 1.0, 0.8, 0.5, 0.0  # the share of V in the model of the inductor
_DAMPINGS = 0.0, 1.0  # a load in the model, times sqrt(C / L)

_CLOSE_ENOUGH = 0.1  # of a load step: the usual limiter is kept if I deviates by no more
_TOO_LATE = 0.9  # of a load step: the limit is refused if I still deviates by more, long after it
_HORIZON = 48  # samples of a load step's response, for each sample until a duty cycle has acted
_LEAST_TOLERANCE = 0.1
_WIDE = 1.5  # of the nominal source voltage: a range that goes higher gets models at its top too

# A jump of the voltage is trusted up to the lesser of these two sizes.
_TRUSTED_CURRENT = 0.02  # of the limit: by so much, the jump moves the predicted current
_TRUSTED_VOLTAGE = 0.01  # of the reference

# What is tried as advice for a limit that is refused.
_SHORTER = 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01  # shares of the sample time
_MOST_DELAYS_TRIED = 8


class _TestLoad(NamedTuple):
    """A resistor, which may be behind a line."""

    conductance: float  # over sqrt(C / L)
    line_inductance: float = 0.0  # over L


_RESISTORS = _TestLoad(1e-3), _TestLoad(1.0), _TestLoad(30.0)
_BEHIND_LINES = _TestLoad(10.0, 0.1), _TestLoad(10.0, 1.0)


class _Mismatch(NamedTuple):
    """How a real converter differs from its data."""

    source: float = 1.0  # a factor on V_in
    inductance: float = 1.0  # a factor on L
    parasitics: Parasitics = Parasitics()  # on top of those that it declares
    sensor: float = 1.0  # the real V_in over the measured one, if it is measured


_UNDECLARED = (
    _Mismatch(source=1.2, parasitics=Parasitics(esr=0.5, sensor_lag=0.25, extra_delay=0.25)),
    _Mismatch(parasitics=Parasitics(esr=1.0, sensor_lag=0.5)),
    _Mismatch(parasitics=Parasitics(extra_delay=0.5)),
    _Mismatch(source=1.5),
    _Mismatch(source=0.67),
)


class _LimiterProblem(NamedTuple):
    """All that a limiter depends on. Units for which this is equal share one tuning."""

    converter: Converter
    level: float  # the voltage at which a bilinear converter is linearised; otherwise zero
    limit: float
    delay: int
    tolerance: float  # of L
    sources: Range  # the lowest and the highest V_in, over the nominal one
    measures_source: bool
    parasitics: Parasitics


class _TestCase(NamedTuple):
    """A real converter with a load, sampled around the equilibrium at its limit."""

    plant: StateSpace  # from [v; the applied duty cycle] to the measured [V, I]
    current: float
    duty: float
    measured_source: float


def _model(problem: _LimiterProblem, feedforward: float, damping: float, source: float) -> Limiter:
    """Return a limiter that has its model of the converter, but no pace or rate yet.

    `source` is the model's V_in, over the nominal one.
    """
    converter = problem.converter
    converter = replace(converter, source_voltage=source * converter.source_voltage)
    point = converter.operating_point(problem.level)
    A, B, F, _ = converter.linearise(point, 1.0)
    A = A[:2, :2]
    A[0, 0] = -damping / math.sqrt(converter.inductance * converter.capacitance)
    A[1, 0] *= feedforward
    A, inputs = zero_order_hold(A, np.hstack([B, F])[:2], 1.0)
    (vv, vi), (iv, ii) = A.tolist()
    by_duty, by_current = inputs.T
    vu, iu = by_duty.tolist()
    ev, ei = np.linalg.inv(inputs)[0].tolist()
    model = Limiter(
        problem.limit, problem.delay, vv=vv, vi=vi, vu=vu, iv=iv, ii=ii, iu=iu, ev=ev, ei=ei
    )
    if problem.measures_source:
        s0, su = (term / point.drive for term in converter.p)
        model = replace(model, source=converter.source_voltage, s0=s0, su=su)
    if not converter.is_bilinear():
        return model
    # Away from the duty cycle of that point, q(d) puts -q.slope (u - duty) (V - level) across the
    # inductor, and q.slope (u - duty) I into the bus.
    vx, ix = (-converter.q.slope / point.drive * by_duty).tolist()
    vy, iy = (converter.q.slope * by_current).tolist()
    duty = float(converter.equilibrium(problem.level, 0.0)[1])
    return replace(model, vx=vx, vy=vy, ix=ix, iy=iy, level=problem.level, duty=duty)


def _model_sources(problem: _LimiterProblem) -> tuple[float, ...]:
    """Return the source voltages at which a model is tried, over the nominal one.

    Where d multiplies a V_in that is not measured, a high source raises the gain of the loop.
    """
    _, highest = problem.sources
    if problem.measures_source or not problem.converter.p.slope or highest <= _WIDE:
        return (1.0,)
    return 1.0, math.sqrt(highest), highest


def _candidates(problem: _LimiterProblem, only_usual: bool = False) -> Array:
    """Return a row for each candidate, with the parameters of a Limiter from its pace on."""
    scale = 2 / (problem.delay + 2)
    reach = 1 / (1 + problem.parasitics.sensor_lag + problem.parasitics.extra_delay)
    rows = []
    for source, feedforward, damping in product(_model_sources(problem), _FEEDFORWARDS, _DAMPINGS):
        model = _model(problem, feedforward, damping, source)
        if not model.iu > 0:  # a greater duty cycle must give a greater current
            continue
        for pace, rate in product(_PACES, _RATES):
            candidate = replace(model, pace=pace * scale, reach=reach, rate=rate * scale)
            rows.append(candidate.parameters()[2:])
            if only_usual:
                return np.array(rows)
    return np.array(rows)


def _test_case(
    problem: _LimiterProblem, mismatch: _Mismatch, load: _TestLoad, current: float
) -> _TestCase:
    nominal = problem.converter
    L, C = nominal.inductance, nominal.capacitance
    real = replace(
        nominal,
        source_voltage=nominal.source_voltage * mismatch.source,
        inductance=L * mismatch.inductance,
    )
    # A source that is too high for the voltage leaves the duty cycle at its end.
    duty = max(float(real.equilibrium(problem.level, 0.0)[1]), 0.0)
    point = real.operating_point(problem.level)._replace(ratio=real.q(duty), current=current)
    A, B, F, output = real.linearise(point, 1.0)
    A[2], B[2] = (0.0, 0.0, -1.0), 0.0  # a line's current takes the integrator's place
    G = load.conductance * math.sqrt(C / L)
    if line := load.line_inductance * L:
        A[0, 2] = -1 / C
        A[2] = 1 / line, 0.0, -1 / (G * line)
        G = 0.0
    if current < 0:  # the converter then draws constant power, which the bus must outweigh
        G += 2 * real.q.slope * current / point.drive
    esr, lag, late = np.add(problem.parasitics, mismatch.parasitics).tolist()
    unit = UnitModel(A, B, F, output, T=1.0, delay=0, din=0.0, G=0.0, g=0.0, e=0.0)
    plant = LoadedUnit.of(unit, G, Parasitics(esr, lag, min(late, 0.99))).plant
    V_and_I = slice(1, 3)  # of its outputs, which are the mean of V and then the measured x
    plant = plant._replace(C=plant.C[V_and_I], D=plant.D[V_and_I])
    return _TestCase(plant, current, duty, real.source_voltage / mismatch.sensor)


def _test_cases(problem: _LimiterProblem) -> tuple[list[_TestCase], list[_TestCase]]:
    """Return the cases in which a limiter must be stable, and those in which it should be.

    The very first is the unit alone, as its data describe it.
    """
    L = max(problem.tolerance, _LEAST_TOLERANCE)
    lowest = min(problem.sources[0], 1 - _LEAST_TOLERANCE)
    highest = max(problem.sources[1], 1 + _LEAST_TOLERANCE)
    declared = (
        _Mismatch(),
        _Mismatch(highest, 1 - L, sensor=1 + _LEAST_TOLERANCE),
        _Mismatch(lowest, 1 + L, sensor=1 - _LEAST_TOLERANCE),
    )
    currents = [problem.limit, -problem.limit] if problem.converter.is_bilinear() else [0.0]
    required = [
        _test_case(problem, mismatch, load, current)
        for mismatch, load, current in product(declared, _RESISTORS, currents)
    ]
    harder = [*product([_Mismatch()], _BEHIND_LINES), *product(_UNDECLARED, _RESISTORS)]
    return required, [_test_case(problem, mismatch, load, currents[0]) for mismatch, load in harder]


def _loops(problem: _LimiterProblem, case: _TestCase, candidates: Array) -> tuple[Array, Array]:
    """Return A and B of each candidate's loop at the limit, whose input is a load current."""
    stacked = Limiter(problem.limit, problem.delay, *candidates.T[..., None])
    law = stacked.linearise(problem.level, case.current, case.duty, case.measured_source)
    if problem.delay:  # its last states are the delayed duty cycles, of which the oldest acts
        oldest = np.eye(law.A.shape[-1])[[-problem.delay]]
        law = law._replace(C=oldest, D=np.zeros((1, 2)))
    loops = closed_loop(case.plant, law)
    return loops.A, loops.B[..., :1]


def _deviations(problem: _LimiterProblem, case: _TestCase, candidates: Array) -> Array:
    """Return how far I is from the limit after a load step of 1 A, by candidate and sample.

    It is infinite for an unstable loop.
    """
    A, B = _loops(problem, case, candidates)
    stable = np.abs(np.linalg.eigvals(A)).max(axis=1) < 1
    samples = _HORIZON * (problem.delay + 1)
    impulse_response, power = B[stable], A[stable]
    while impulse_response.shape[-1] < samples:  # each round doubles its length
        impulse_response = np.concatenate([impulse_response, power @ impulse_response], axis=-1)
        power = power @ power
    deviations = np.full((len(candidates), samples), np.inf)
    deviations[stable] = np.abs(np.cumsum(impulse_response[:, 1, :samples], axis=1))
    return deviations


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _tune(problem: _LimiterProblem) -> Limiter | None:
    """Return the usual limiter if it is good enough, or else the best candidate, or else None.

    The best has the least sum of squared deviations in its worst case.
    """
    if problem.delay > MAX_CONTROLLER_STATES:
        return None
    required, harder = _test_cases(problem)
    usual = _candidates(problem, only_usual=True)
    if all(_deviations(problem, case, usual).max() <= _CLOSE_ENOUGH for case in required + harder):
        return Limiter(problem.limit, problem.delay, *usual[0].tolist())
    candidates = _candidates(problem)
    costs: Array = np.zeros(len(candidates))
    for k, case in enumerate(required + harder):
        squares = (_deviations(problem, case, candidates) ** 2).sum(axis=1)
        stable = np.isfinite(squares)
        if stable.any():
            candidates, costs = candidates[stable], np.maximum(costs, squares)[stable]
        elif k < len(required):
            return None
    best = candidates[[costs.argmin()]]
    _, late = np.hsplit(_deviations(problem, required[0], best), 2)
    if not late.max() <= _TOO_LATE:
        return None
    return Limiter(problem.limit, problem.delay, *best[0].tolist())


def _sources(data: ConverterData, corners: list[Model]) -> Range:
    """Return the range of V_in that explains the corners of the unit's box, over the nominal V_in.

    At the nominal bus voltage V, the source shows in B if p depends on d, and otherwise in A.
    """
    converter, V = data.model(), data.reference
    p, q, L = converter.p, converter.q, converter.inductance
    if p.slope:
        sources = [(corner.B[1][0] * L + q.slope * V) / p.slope for corner in corners]
    else:
        sources = [-corner.A[1][0] * L * V / p.constant for corner in corners]
    lowest, highest = min(sources), max(sources)
    return max(lowest / data.source_voltage, LEAST_SLOPE), highest / data.source_voltage


def _problem(briefing: Briefing) -> _LimiterProblem | None:
    """Return None for a unit that has no current limit, or that is no converter."""
    if not (briefing.limits and (limit := briefing.limits.current)):
        return None
    try:
        data = converter_of(briefing)
    except ValueError:
        return None
    converter = replace(in_samples(data), droop=0.0)
    tolerance, sources = 0.0, (1.0, 1.0)
    parasitics = Parasitics()
    if exact := briefing.exact:
        tolerance = exact.tolerance
        sources = _sources(data, exact.corners) if exact.corners else (1 - tolerance, 1 + tolerance)
        parasitics = Parasitics.of(briefing)
    level = data.reference if converter.is_bilinear() else 0.0
    measures = briefing.target.source_voltage is not None
    return _LimiterProblem(
        converter, level, limit.limit, limit.delay, tolerance, sources, measures, parasitics
    )


def _sampled_faster(problem: _LimiterProblem, share: float) -> _LimiterProblem:
    L, C = problem.converter.inductance, problem.converter.capacitance
    return problem._replace(
        converter=replace(problem.converter, inductance=L / share, capacitance=C / share),
        parasitics=Parasitics._make(time / share for time in problem.parasitics),
    )


def _trust(problem: _LimiterProblem, limiter: Limiter, reference: float) -> float:
    """Return the size in V up to which the limiter need not suspect a jump of the voltage.

    Behind a fast filter its model is rough, and it would suspect real transients. There it trusts
    more: a jump that costs what a load step of a tenth of the limit costs anyway.
    """
    L, C = problem.converter.inductance, problem.converter.capacitance
    angle = min((problem.delay + 1) / math.sqrt(L * C), math.pi)
    amperes = max(_TRUSTED_CURRENT, (1 - math.cos(angle)) / 10) * limiter.limit
    settled, recent = (limiter.level, 0.0), [limiter.duty] * (limiter.delay + 1)
    mean = limiter.initial_mean(settled, limiter.duty, limiter.source)
    predicted = []
    for now in settled, (limiter.level + 1.0, 0.0):
        error = limiter.model_error(now, settled, limiter.duty, limiter.source)
        moved = mean + limiter.rate * (error[0] - mean)
        predicted.append(limiter.forecast(now, settled, recent, error, moved, limiter.source)[1])
    amperes_per_volt = abs(predicted[1] - predicted[0])
    volts = _TRUSTED_VOLTAGE * reference
    if amperes_per_volt * volts > amperes:
        volts = amperes / amperes_per_volt
    return float(f"{volts:.2e}")  # so that another machine finds the same


def limiter_for(briefing: Briefing) -> Limiter | None:
    """Return the unit's limiter, or None if it has no current limit or one that is refused."""
    problem = _problem(briefing)
    if not (problem and (limiter := _tune(problem))):
        return None
    return replace(limiter, trust=_trust(problem, limiter, converter_of(briefing).reference))


def refusal(briefing: Briefing) -> Outcome | None:
    """Return the outcome for a unit whose current limit no limiter holds, and otherwise None.

    Its verdict names the longest sample time and the longest delay that were found to work, and
    says if the range of a source that is not measured is the cause.
    """
    if not (briefing.limits and briefing.limits.current) or limiter_for(briefing):
        return None
    share = delay = None
    measuring: Literal[True] | None = None
    if problem := _problem(briefing):
        share = next((s for s in _SHORTER if _tune(_sampled_faster(problem, s))), None)
        delays = reversed(range(min(problem.delay, _MOST_DELAYS_TRIED)))
        delay = next((d for d in delays if _tune(problem._replace(delay=d))), None)
        steady, measured = (
            problem._replace(sources=(1.0, 1.0)),
            problem._replace(measures_source=True),
        )
        if _tune(steady) and _tune(measured):
            measuring = True
    return Outcome(
        Verdict(
            status="infeasible",
            cause="limiter",
            workable_step=share,
            workable_delay=delay,
            workable_measuring=measuring,
        )
    )
