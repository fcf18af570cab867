"""The averaged model of a converter with one inductor between two half bridges.

Over a switching period, the inductor sees the fraction p of the source voltage and the fraction q
of the bus voltage. Both are affine in the duty cycle d:

    L dI/dt = p(d) V_in - R I - q(d) V
    C dV/dt = I_out + v                      I_out = q(d) I
    T ds/dt = V + droop I_out - V_ref

I is the inductor's current, v the current that flows into the bus from outside, and s the
controller's integral of the voltage error, over the sample time T.

A topology is a subclass that states p, q and its operating range. The equilibrium and the
linearisation follow here. The plant, the current limiter and the firmware are derived from them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gridmodels.arrays import Array

STATES = ("V", "I", "s")
HEADROOM = 0.02  # how near a soft start may come to the end of a converter's range, as a fraction

Range = tuple[float, float]
Box = dict[str, Range]  # for those fields of an OperatingPoint that can vary


class Affine(NamedTuple):
    """The function constant + slope d of the duty cycle d."""

    constant: float
    slope: float

    def __call__(self, duty: Any) -> Any:
        return self.constant + self.slope * duty


class Matrices(NamedTuple):
    """The model dx/dt = A x + B u + F v, y = C x."""

    A: Array
    B: Array
    F: Array
    C: Array


class OperatingPoint(NamedTuple):
    """The three numbers on which the linearised model depends. It is affine in each of them."""

    ratio: float  # q, which is I_out / I
    current: float  # I, in A
    drive: float  # the inductor's voltage per unit of duty cycle, in V


class CurrentSource(NamedTuple):
    """A source that feeds I_out = current + J into a bus at the voltage V.

    J is the current of a constant power behind a resistance: (V + offset + series J) J = power.
    """

    current: float
    power: float
    offset: float
    series: float = 0.0


@dataclass(frozen=True)
class Converter(ABC):
    """One converter's parameters, in SI units. Arguments of type Any are numbers or arrays."""

    resistance: float
    inductance: float
    capacitance: float
    source_voltage: float
    droop: float = 0.0

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()  # other names under which a table may list it
    p: ClassVar[Affine]
    q: ClassVar[Affine]
    duty_meaning: ClassVar[str]  # completes "d is the fraction of a period for which ..."
    has_diode: ClassVar[bool] = False  # whether the source feeds the bus with every switch off

    @abstractmethod
    def box(self, sources: Range, references: Range, current_limit: float) -> Box:
        """Return ranges that hold every operating point with these sources and references."""

    @abstractmethod
    def voltage_range(self, duty_limits: Range) -> Range:
        """Return the lowest and the highest bus voltage at which a soft start may aim."""

    def why_unreachable(self, V: float) -> str | None:
        """Return why no duty cycle gives the bus voltage V from this source; or else None."""
        return None

    @classmethod
    def is_bilinear(cls) -> bool:
        """Return whether d multiplies V and I, so that the model moves with the operating point."""
        return cls.q.slope != 0

    def output_current(self, current: Any, duty: Any) -> Any:
        """Return I_out for the inductor current I and the duty cycle d."""
        return self.q(duty) * current

    def drive(self, V: Any) -> Any:
        """Return the inductor's voltage per unit of duty cycle, at the bus voltage V."""
        return self.p.slope * self.source_voltage - self.q.slope * V

    def as_step_up(self) -> tuple[float, float]:
        """Return E and `offset` of p V_in - q V = E - q (V + offset), for a bilinear converter.

        This eliminates d. In equilibrium, the converter passes power from E to V + offset.
        """
        p_per_q = self.p.slope / self.q.slope
        E = (self.p.constant - p_per_q * self.q.constant) * self.source_voltage
        return E, -p_per_q * self.source_voltage + 0.0

    def equilibrium(self, V: Any, output_current: Any) -> tuple[Any, Any]:
        """Return the I and d with which it feeds `output_current` into a bus at V.

        No limit is applied. Beyond the most power that the source can give, they are only a guide.
        """
        p, q, R = self.p, self.q, self.resistance
        if not self.is_bilinear():
            current = output_current / q.constant
            needed = q.constant * V + R * current - p.constant * self.source_voltage
            return current, needed / self.drive(V)
        # The power balance is E I - R I^2 = (V + offset) I_out. It runs at the smaller root.
        E, offset = self.as_step_up()
        power = (V + offset) * output_current
        root = np.sqrt(np.maximum(E**2 - 4 * R * power, 0.0))
        ratio = (E + root) / 2 / np.maximum(V + offset, 1e-3 * E)
        return 2 * power / (E + root), (ratio - q.constant) / q.slope + 0.0

    def at_fixed_duty(self, duty: float) -> tuple[float, float]:
        """Return the voltage and the resistance of its Thevenin equivalent at this duty cycle."""
        ratio = self.q(duty)
        if ratio == 0:
            return 0.0, np.inf
        return self.p(duty) * self.source_voltage / ratio, self.resistance / ratio**2

    def at_fixed_current(self, current: float) -> CurrentSource:
        """Return the source that it is while the inductor's current is held at this value."""
        if not self.is_bilinear():
            return CurrentSource(self.q.constant * current, 0.0, 0.0)
        E, offset = self.as_step_up()
        return CurrentSource(0.0, (E - self.resistance * current) * current, offset)

    def at_fixed_power(self, power: float) -> CurrentSource:
        """Return the source that it is while it takes this power from its own source.

        With a p(d) + b q(d) = 1 for every d, the inductor's current is a P / V_in + b I_out. The
        bus gets the power less the inductor's loss.
        """
        p, q, R = self.p, self.q, self.resistance
        determinant = p.slope * q.constant - p.constant * q.slope
        fixed = -q.slope / determinant * power / self.source_voltage
        b = p.slope / determinant
        return CurrentSource(0.0, power - R * fixed**2, 2 * R * b * fixed, R * b**2)

    def operating_point(self, V: float, output_current: float = 0.0) -> OperatingPoint:
        """Return the operating point at which it feeds `output_current` into a bus at V."""
        current, duty = self.equilibrium(V, output_current)
        return OperatingPoint(float(self.q(duty)), float(current), float(self.drive(V)))

    def linearise(self, point: OperatingPoint, sample_time: float) -> Matrices:
        """Return the model for small deviations of x = [V, I, s] and u = d from this point."""
        R, L, C, T = self.resistance, self.inductance, self.capacitance, sample_time
        q, droop = point.ratio, self.droop
        output_per_duty = self.q.slope * point.current + 0.0  # the sum turns -0.0 into 0.0
        A = [
            [0.0, q / C, 0.0],
            [-q / L, -R / L, 0.0],
            [1 / T, droop * q / T, 0.0],
        ]
        B = [[output_per_duty / C], [point.drive / L], [droop * output_per_duty / T]]
        F = [[1 / C], [0.0], [0.0]]
        return Matrices(np.array(A), np.array(B), np.array(F), np.array([[1.0, 0.0, 0.0]]))
