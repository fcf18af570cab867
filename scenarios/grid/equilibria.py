"""The power flow of a microgrid, with a given set of its converters at their limits.

Its nodes are the DGUs' own buses, and then the load buses. steady_state.py finds that set.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridmodels.arrays import Array, Mask
from gridmodels.converters.base import Converter
from gridmodels.loads import Loads
from gridmodels.network import WeightedGraph
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.node_equations import NodeEquations, NodeSources
from scenarios.grid.sharing import SharingEquations, SharingUnits

LOWER, UPPER = -1, 1

_LEAKAGE = 1e-9  # S to ground at a de-energised node, so that its voltage is defined
_LEAST_RESISTANCE = 1e-9  # ohms, of an inductor that shorts its source
_REVERSE_CURRENT = 1e-6  # A; less than this through a diode is rounding


class ActiveLimit(NamedTuple):
    """What holds a converter's current, its source's power or its duty cycle at `value`."""

    quantity: Literal["current", "power", "duty"]
    side: int  # UPPER or LOWER
    value: float

    @property
    def blocks(self) -> bool:
        """Whether it is a current limit of zero, which the plant keeps as a diode does."""
        return self.quantity == "current" and self.value == 0

    def is_on(self, quantity: str, side: int) -> bool:
        """Return whether it is the limit on that side of that quantity."""
        return self.quantity == quantity and self.side == side


ActiveLimits = Mapping[int, ActiveLimit]  # by a unit's index


@dataclass(frozen=True)
class Equilibrium:
    """The steady state of a microgrid. `voltage` is by node, and the other arrays by DGU."""

    voltage: Array
    current: Array  # of the inductor
    duty: Array
    output: Array  # the current that the converter feeds into its bus
    source_current: Array  # p(d) I, which it takes from its source
    correction: Array  # of the reference, by current sharing, in V
    blocked: Mask  # whether a limit of zero keeps its current at zero
    exists: bool = True  # if not, the loads cannot be carried, and the arrays are only estimates


@dataclass(frozen=True)
class PowerFlow:
    """A microgrid with its switches, loads and limits in one state.

    A converter that regulates is its reference behind its droop. The references are the DGUs'
    entries of `loads.nominal`.
    """

    lines: WeightedGraph  # those that conduct
    loads: Loads
    shed_below: Array  # V, by node; zero for a load that is never shed
    energised: Mask  # by node; the loads of the others draw nothing

    # By DGU.
    converters: Sequence[Converter]
    regulating: Mask
    isolated: Mask  # it is off, with its lines open, and is reported at its reference
    current_low: Array
    current_high: Array
    available_power: Array
    duty_low: Array
    duty_high: Array

    held: Mapping[int, float]  # the duty cycles of the DGUs that switch with no controller
    diodes: Sequence[int] = ()  # the DGUs that are off, but can feed their bus through a diode
    sharing: SharingUnits | None = None
    upper: bool = True  # as for `NodeEquations.solve`

    @property
    def limits(self) -> CurrentLimits:
        """The limits on the converters' currents."""
        return CurrentLimits(self.current_low, self.current_high, self.available_power)

    def solve(self, active: ActiveLimits, guess: Array | None = None) -> Equilibrium:
        """Return the equilibrium in which these limits act, and no others.

        A diode is its converter at d = 0. One that would carry current backwards is taken out,
        which only raises the voltages. A `guess` of those is as for `NodeEquations.solve`.
        """
        conducting = dict.fromkeys(self.diodes, ActiveLimit("duty", LOWER, 0.0))
        held = {i: ActiveLimit("duty", UPPER, duty) for i, duty in self.held.items()}
        while True:
            result = self._solve_with({**conducting, **held, **active}, guess)
            reversed_diodes = [i for i in conducting if result.output[i] < -_REVERSE_CURRENT]
            if not reversed_diodes:
                return result
            for i in reversed_diodes:
                del conducting[i]

    def _sources(self, fixed: ActiveLimits) -> NodeSources:
        size = self.lines.size
        sources = NodeSources(
            self.loads.nominal.copy(), np.full(size, np.inf), *np.zeros((4, size))
        )
        for i in np.flatnonzero(self.regulating).tolist():
            sources.resistance[i] = self.converters[i].droop
        sources.resistance[np.flatnonzero(self.isolated)] = 0.0
        for i, (quantity, _, value) in fixed.items():
            unit = self.converters[i]
            if quantity == "duty":
                sources.voltage[i], sources.resistance[i] = unit.at_fixed_duty(value)
                continue
            source = (unit.at_fixed_power if quantity == "power" else unit.at_fixed_current)(value)
            sources.current[i], sources.power[i], sources.offset[i], sources.series[i] = source
            sources.resistance[i] = np.inf
        return sources

    def _solve_with(self, fixed: ActiveLimits, guess: Array | None) -> Equilibrium:
        units = len(self.converters)
        loads = leaking = self.loads
        if not self.energised.all():
            loads = loads.scaled(self.energised)
            conductance = np.where(self.energised, loads.conductance, _LEAKAGE)
            leaking = loads._replace(conductance=conductance)
        equations = NodeEquations(self.lines, leaking, self._sources(fixed))
        V, converged = equations.solve(self.upper, guess)
        correction = np.zeros(units)
        if self.sharing and (converged or guess is None):
            with_sharing = SharingEquations(equations, self.sharing, at_limit=set(fixed))
            V, correction[self.sharing.units], converged = with_sharing.solve(V)

        output = (loads.drawn(V) + self.lines.outflow(V))[:units]
        currents, duties, from_source = np.zeros((3, units))
        blocked = np.zeros(units, dtype=bool)
        for i, unit in enumerate(self.converters):
            limit = fixed.get(i)
            if limit and limit.blocks:
                blocked[i], output[i] = True, 0.0
            if limit and limit.quantity == "duty":
                current, duty = _current_at_fixed_duty(unit, limit.value, output[i]), limit.value
            else:
                current, duty = unit.equilibrium(V[i], output[i])
            currents[i], duties[i], from_source[i] = current, duty, unit.p(duty) * current
        exists = converged and not loads.any_under_knee(V)
        return Equilibrium(V, currents, duties, output, from_source, correction, blocked, exists)


def _current_at_fixed_duty(unit: Converter, duty: float, output: float) -> float:
    """Return the inductor's current. Unlike that of `equilibrium`, it may be past peak power."""
    if unit.q(duty) > 0:
        return float(output / unit.q(duty))
    return float(unit.p(duty) * unit.source_voltage / max(unit.resistance, _LEAST_RESISTANCE))
