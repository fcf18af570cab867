"""What a control law makes of its source: the measured voltage, and the power that it can give.

The converter is  L dI/dt = p(d) V_in - R I - q(d) V,  and it draws the power p(d) V_in I.

The arithmetic is in plain functions of `Value`s, so that numba can compile it. Their `converter`
has the attributes of ConverterTerms, and `source` is the measured V_in.
"""

import math
from typing import Any, NamedTuple, Self

from agents.control.elementwise import Value, clip
from gridmodels.converters.base import Converter

LEAST_VOLTAGE = 1e-6  # V, in a divisor: a source or a bus may be dead


class ConverterTerms(NamedTuple):
    """The numbers of a converter's inductor equation."""

    source_voltage: Value  # V, as its data give it
    resistance: Value
    p_constant: Value
    p_slope: Value
    q_constant: Value
    q_slope: Value

    @classmethod
    def of(cls, converter: Converter) -> Self:
        """Return the terms of this converter."""
        return cls(converter.source_voltage, converter.resistance, *converter.p, *converter.q)


def drive(converter: Any, source: Value, V: Value) -> Value:
    """Return the inductor's voltage per unit of duty cycle, at the bus voltage V."""
    return clip(converter.p_slope * source - converter.q_slope * V, LEAST_VOLTAGE, math.inf)


def holding_duty(converter: Any, source: Value, V: Value, current: Value) -> Value:
    """Return the duty cycle from 0 to 1 that comes nearest to keeping the current as it is."""
    drop = converter.q_constant * V + converter.resistance * current
    return clip((drop - converter.p_constant * source) / drive(converter, source, V), 0.0, 1.0)


def duty_for_source(converter: Any, source: Value, V: Value, duty: Value) -> Value:
    """Return the duty cycle that does with this source what `duty` does with the nominal one."""
    missing = converter.source_voltage - source
    p = converter.p_constant + converter.p_slope * duty
    return duty + p * missing / drive(converter, source, V)


def upper_limit(
    converter: Any, source: Value, V: Value, current: Value, high: Value, power: Value
) -> Value:
    """Return the upper current limit: `high`, or less if the source has only `power` to give.

    The power is taken at the holding duty cycle. At the real one, the limit would feed on itself.
    """
    p = converter.p_constant + converter.p_slope * holding_duty(converter, source, V, current)
    return clip(power / clip(p * source, LEAST_VOLTAGE, math.inf), 0.0, high)


def power_limit_slopes(
    converter: Any, source: float, V: float, current: float
) -> tuple[float, float]:
    """Return the derivatives of `upper_limit` by V and by I, where the power holds I at it."""
    duty = holding_duty(converter, source, V, current)
    p = converter.p_constant + converter.p_slope * duty
    q = converter.q_constant + converter.q_slope * duty
    per_volt = -current * converter.p_slope / (p * drive(converter, source, V))  # on the inductor
    return float(per_volt * q), float(per_volt * converter.resistance)
