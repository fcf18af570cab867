"""Detects that a microgrid's voltage has collapsed or diverged, so that a run can stop."""

from collections.abc import Callable

import numpy as np

from coordinator.plant.base import PlantFailure
from gridmodels.arrays import Array, Mask
from scenarios.grid.powerflow import Equilibrium
from scenarios.grid.timeline import Timeline
from scenarios.moments import moment

_DIVERGED = 1000.0  # times the highest source voltage or reference
_BAND = 0.5  # its half-width, as a fraction of the nominal voltage
_LONGEST_PERIODS = 5  # an excursion may last this many periods of the LC filter,
_LONGEST_SAMPLES = 300  # or this many samples if that is longer
_LEAST_QUIET_SAMPLES = 20.0  # within the band, before an excursion is over
_CHARGING = 1e-5  # of the nominal voltage in a sample; a bus that is slower is not recovering


class CollapseDetector:
    """A regulated bus has collapsed when it keeps leaving the band around its reference.

    An excursion ends only after a whole period of the filter inside the band, so that a bus which
    swings through the band is caught as well as one that stays under it. A current limit can make
    recovery take far longer than that, so in a grid with one, a bus may charge at its own pace.

    Droop, long lines and unequal references can put a bus's equilibrium far from its nominal
    voltage. So the power flow is solved before a collapse is declared, and the band moves there.
    """

    def __init__(
        self,
        timeline: Timeline,
        period: Array,
        regulated: Callable[[], Mask],
        equilibrium: Callable[[], Equilibrium],
    ) -> None:
        """`period` is that of each DGU's LC filter, in samples."""
        dgus, buses = timeline.scenario.dgu, timeline.scenario.bus
        self._names = [f"unit {dgu.label or dgu.id}" for dgu in dgus]
        self._names += [f"bus {bus.label or bus.id}" for bus in buses]
        self._scenario = timeline.scenario
        self._regulated = regulated
        self._equilibrium = equilibrium
        self._may_charge = bool(timeline.is_limited.any())
        highest = max(max(dgu.real("source_voltage"), dgu.reference) for dgu in dgus)
        self._diverged_error = _DIVERGED * highest

        least_settings, _ = timeline.bounds
        self._lowest_nominal = float(least_settings.nominal.min())
        self._narrowest_band_squared = (_BAND * self._lowest_nominal) ** 2
        self._band_scale: Array | None = None  # by node, once some band has moved

        # By node; times are in samples.
        period = np.concatenate([period, np.full(len(buses), period.max())])
        self._quiet_time = np.maximum(period, _LEAST_QUIET_SAMPLES)
        self._longest_excursion = np.maximum(_LONGEST_PERIODS * period, _LONGEST_SAMPLES)
        self._excursion_start = np.full(len(period), -np.inf)
        self._last_outside = np.full(len(period), -np.inf)
        self._previous_voltage: Array = np.zeros(len(period))
        self._sample = 0

    def check(self, V: Array, reference: Array, nominal: Array) -> PlantFailure | None:
        """Take one sample's node voltages, and return the failure if there is one.

        The `reference` in force differs from the `nominal` voltage during a soft start.
        """
        self._sample += 1
        if self._band_scale is not None:
            reference = reference * self._band_scale
            nominal = nominal * self._band_scale
        error = V - reference
        if error.dot(error) <= self._narrowest_band_squared:  # the cheapest test for all at once
            return None

        recovery = (self._previous_voltage - V) * np.sign(error)
        is_charging = self._may_charge & (recovery > _CHARGING * nominal)
        self._previous_voltage = V.copy()
        error = np.abs(error)
        worst = int(np.argmax(error))
        if not error[worst] <= self._diverged_error:  # NaN has diverged too
            text = f"{self._names[worst]} diverged: its voltage reached {V[worst]:.3g} V"
            return PlantFailure("diverged", worst, text)

        outside = np.flatnonzero((error > _BAND * nominal) & self._regulated()).tolist()
        for i in outside:
            if self._sample - self._last_outside[i] > self._quiet_time[i]:
                self._excursion_start[i] = self._sample
            self._last_outside[i] = self._sample
        suspects = [i for i in outside if not is_charging[i]]
        if not any(map(self._is_overdue, suspects)) or self._move_bands(suspects, nominal):
            return None
        worst = max(suspects, key=lambda i: error[i] / nominal[i])
        since = moment(self._scenario, self._excursion_start[worst])
        text = (
            f"{self._names[worst]} collapsed: its voltage is at {V[worst]:.3g} V, and has not"
            f" stayed within half of its reference since {since}"
        )
        return PlantFailure("collapsed", worst, text)

    def bands(self, reference: Array, nominal: Array) -> tuple[Array, Array]:
        """Return the lowest and highest voltage of each node at which `check` notes nothing."""
        scale = 1.0 if self._band_scale is None else self._band_scale
        width = np.where(self._regulated(), _BAND * nominal * scale, self._diverged_error)
        return reference * scale - width, reference * scale + width

    def skip(self, count: int) -> None:
        """Take note that the voltages stayed within those bands for `count` samples."""
        self._sample += count

    def _is_overdue(self, node: int) -> bool:
        return bool(self._sample - self._excursion_start[node] > self._longest_excursion[node])

    def _move_bands(self, nodes: list[int], centre: Array) -> bool:
        """Move the bands of these nodes to equilibria far from them. Return whether any moved."""
        equilibrium = self._equilibrium()
        ratio = equilibrium.voltage / centre
        moved = [i for i in nodes if ratio[i] > 0 and abs(ratio[i] - 1) > _BAND / 2]
        if not (equilibrium.exists and moved):
            return False
        if self._band_scale is None:
            self._band_scale = np.ones(len(centre))
        self._band_scale[moved] *= ratio[moved]
        self._excursion_start[moved] = self._sample
        self._narrowest_band_squared = (_BAND * self._lowest_nominal * self._band_scale.min()) ** 2
        return True
