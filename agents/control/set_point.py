"""A DGU's target as a controller on its board would see it: in volts, amperes and watts.

A target on the wire is made for state feedback. It gives the point at which the unit would carry
its measured load alone, and x counts the current from that point.
"""

from typing import NamedTuple, Self

from agents.compatibility import converter_of
from protocol.messages import NO_LIMIT, Briefing, Target


class SetPoint(NamedTuple):
    """What a DGU is asked for, and the limits within which it is to do that."""

    reference: float  # V: in equilibrium, V = reference - droop I_out
    offset: float  # A: the inductor's current is x[1] plus this
    source: float  # V: as it is measured, or else as the converter's data give it
    low: float  # A: the limits of the inductor's current
    high: float
    power: float  # W: the most that the source gives

    @classmethod
    def of(cls, briefing: Briefing, target: Target) -> Self:
        """Return the set-point in this target. Raises ValueError if it does not tell the offset."""
        converter = converter_of(briefing).model()
        V, duty = target.reference[0], target.feedforward[0]
        offset = target.load_current
        if offset is None:
            if not converter.resistance:
                raise ValueError(
                    f"the current of unit {briefing.unit} is sent only less its load: give the unit"
                    " a resistance or a current_limit, or write format = 2"
                )
            drop = converter.p(duty) * converter.source_voltage - converter.q(duty) * V
            offset = drop / converter.resistance
        limits = briefing.limits
        limit = limits.current.limit if limits and limits.current else NO_LIMIT
        low, high = target.current_range or (-limit, limit)
        source, power = target.source_voltage, target.available_power
        return cls(
            reference=V + converter.droop * converter.output_current(offset, duty),
            offset=offset,
            source=converter.source_voltage if source is None else source,
            low=low,
            high=high,
            power=NO_LIMIT if power is None else power,
        )
