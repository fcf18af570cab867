"""The cascaded PI of a converter: its parameters, and its linear model at any operating point.

With the sample time T, once in each sample:

    e = reference - droop I_out - V       a += ki_v T e       i* = kp_v e + a
    g = i* - I                            b += ki_i T g       d = kp_i g + b + d_ff

d_ff is the duty cycle at which the inductor's voltage is zero at the measured V. I_out = q(d) I is
taken with the last command d, and may pass a first-order filter. pi_law.py adds the limits.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import mul
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.controller import LinearisedModel, with_fixed_reference
from gridmodels.arrays import Array
from gridmodels.converters.base import STATES, OperatingPoint
from gridmodels.linear import StateSpace
from protocol.messages import Briefing, ConverterData, PiData


class PiTerms(NamedTuple):
    """The numbers of the law for one sample."""

    kp_v: float  # A/V
    ki_v: float  # A/V: the integral gain times the sample time
    kp_i: float  # 1/A
    ki_i: float  # 1/A: likewise
    feedforward: float  # 1 or 0
    droop: float  # Ohm
    smoothing: float  # the share of its error that the droop's filter takes in a sample


@dataclass(frozen=True, eq=False)
class CascadedPi:
    """A PI on one converter. `proof` is its certificate, if it has one."""

    kind: ClassVar[str] = "pi"

    gains: PiData
    converter: ConverterData
    delay: int  # in samples
    measures_source: bool  # or else d_ff takes the source voltage of the converter's data
    proof: CertifiedGain | None = None

    @classmethod
    def of(cls, briefing: Briefing) -> Self:
        """Return the PI that a briefing gives its unit, with no certificate yet."""
        assert briefing.controller is not None
        assert briefing.converter is not None
        measures_source = briefing.target.source_voltage is not None
        return cls(briefing.controller, briefing.converter, briefing.delay, measures_source)

    def is_that_of(self, briefing: Briefing) -> bool:
        """Return whether this is the PI that the briefing gives, whatever its certificate."""
        return vars(replace(self, proof=None)) == vars(self.of(briefing))

    def retuned(self, voltage: Sequence[float], current: Sequence[float]) -> Self:
        """Return the PI with these factors on each loop's kp and ki, and with no certificate."""
        loops = {
            "voltage": list(map(mul, self.gains.voltage, voltage)),
            "current": list(map(mul, self.gains.current, current)),
        }
        return replace(self, gains=self.gains.model_copy(update=loops), proof=None)

    @property
    def terms(self) -> PiTerms:
        """The gains for one sample."""
        gains, T = self.gains, self.converter.sample_time
        (kp_v, ki_v), (kp_i, ki_i) = gains.voltage, gains.current
        smoothing = 1.0
        if gains.droop_filter:
            smoothing = -math.expm1(-2 * math.pi * gains.droop_filter * T)
        feedforward = float(gains.feedforward)
        return PiTerms(kp_v, ki_v * T, kp_i, ki_i * T, feedforward, self.converter.droop, smoothing)

    def linear_model(self) -> LinearisedModel:
        """Return its model at the unit's reference, with no load."""
        unloaded = self.converter.model().operating_point(self.converter.reference)
        return LinearisedModel.of(self, unloaded)

    def linearise(self, point: OperatingPoint, at_current_limit: bool = False) -> StateSpace:
        """Return its model at this point. The inputs are z, and then its reference in V."""
        source = self._source_at(point) if self.measures_source else self.converter.source_voltage
        slope = self._coupling * source / self._assumed_drive(point) ** 2
        return self._model(point, slope, at_current_limit)

    def _model(
        self, point: OperatingPoint, feedforward_slope: float, at_current_limit: bool = False
    ) -> StateSpace:
        """Return the model for this slope of d_ff in V. At the current limit, i* stands still.

        Each signal is a row that gives it from the states and the inputs. A state that this PI
        does not have is a row of zeros.
        """
        terms, q_slope = self.terms, self.converter.model().q.slope
        droops = terms.droop > 0 and not at_current_limit
        has_state = {
            "a": not at_current_limit,
            "b": terms.ki_i > 0,
            "filtered": droops and terms.smoothing < 1,
            "last": droops and q_slope != 0 and not self.delay,
        }
        names = [name for name, has in has_state.items() if has]
        order = len(names)
        rows = np.eye(order + len(STATES) + self.delay + 1)
        state = dict.fromkeys(has_state, 0 * rows[0]) | dict(zip(names, rows, strict=False))
        V, current, reference = rows[order], rows[order + 1], rows[-1]
        last_command = rows[-2] if self.delay else state["last"]

        output = point.ratio * current + q_slope * point.current * last_command
        filtered = state["filtered"] + terms.smoothing * (output - state["filtered"])
        e = reference - terms.droop * filtered - V
        a = state["a"] + terms.ki_v * e
        g = -current if at_current_limit else terms.kp_v * e + a - current
        b = state["b"] + terms.ki_i * g
        command = terms.kp_i * g + b + terms.feedforward * feedforward_slope * V

        following = {"a": a, "b": b, "filtered": filtered, "last": command}
        AB = np.array([following[name] for name in names]).reshape(order, len(rows))
        CD = command[None]
        return StateSpace(AB[:, :order], AB[:, order:], CD[:, :order], CD[:, order:])

    # The slope of d_ff in V is  k V_in / D^2,  with k = q(0) p' - p(0) q' and D = p' V_in - q' V.
    # V_in is the source voltage that the PI assumes. If that is the real one, D is the drive.

    @property
    def _coupling(self) -> float:
        converter = self.converter.model()
        return converter.q.constant * converter.p.slope - converter.p.constant * converter.q.slope

    def _source_at(self, point: OperatingPoint) -> float:
        """Return the real V_in, which follows from p V_in - q V = R I."""
        converter = self.converter.model()
        drop = converter.q.slope * converter.resistance * point.current
        return (point.ratio * point.drive - drop) / self._coupling

    def _assumed_drive(self, point: OperatingPoint) -> float:
        if self.measures_source:
            return point.drive
        error = self.converter.source_voltage - self._source_at(point)
        return point.drive + self.converter.model().p.slope * error

    def point_of(self, A: Any, B: Any, F: Any) -> OperatingPoint:
        """Return the operating point at which its converter has these continuous matrices."""
        q_slope = self.converter.model().q.slope
        ratio = A[0][1] / F[0][0]
        current = B[0][0] / F[0][0] / q_slope if q_slope else 0.0
        return OperatingPoint(ratio, current, drive=-B[1][0] * ratio / A[1][0])

    def _slope_bounds(self, corners: list[OperatingPoint]) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the slope of d_ff, at each corner of a box.

        They stay bounds when they are interpolated between the corners: 1/D and 1/D^2 are convex,
        so they lie between a tangent and their chord, and D is affine in each number of the box.
        """
        D = np.array([self._assumed_drive(corner) for corner in corners])
        if not self.measures_source:
            tangent, chord = _tangent_and_chord(D, power=2)
            factor = self._coupling * self.converter.source_voltage
            return factor * tangent, factor * chord
        # Here the slope is  q / D - q' R I / D^2,  whose second term is small.
        converter = self.converter.model()
        ratio, current, _ = np.transpose(corners)
        drop = np.abs(converter.q.slope * converter.resistance * current).max() / D.min() ** 2
        tangent, chord = _tangent_and_chord(D, power=1)
        return ratio * tangent - drop, ratio * chord + drop

    def families(self, briefing: Briefing) -> list[list[StateSpace]]:
        """Return families of models whose convex hull holds its model all over the unit's box.

        A family has a model for each corner, and is affine in each number of the box. There is no
        family if the PI has the same model everywhere.
        """
        exact, converter = briefing.exact, self.converter.model()
        assert exact is not None
        moves = converter.is_bilinear() or (self.measures_source and self.gains.feedforward)
        if moves and exact.corners:
            corners = [self.point_of(corner.A, corner.B, corner.F) for corner in exact.corners]
            bounds = self._slope_bounds(corners) if self.gains.feedforward else [[0] * len(corners)]
            distinct = dict.fromkeys(map(tuple, bounds))
            return [
                [with_fixed_reference(self._model(*at)) for at in zip(corners, slopes, strict=True)]
                for slopes in distinct
            ]
        if moves and exact.tolerance:  # a buck, whose only range is that tolerance of its source
            point = converter.operating_point(self.converter.reference)
            drives = (point.drive * (1 + side * exact.tolerance) for side in (1, -1))
            models = (self.linearise(point._replace(drive=drive)) for drive in drives)
            return [[with_fixed_reference(model)] for model in models]
        return []

    def to_json(self) -> dict[str, Any]:
        """Return the gains as a scenario has them, with the converter and any certificate."""
        return {
            **self.gains.model_dump(exclude={"kind"}),
            "converter": self.converter.model_dump(),
            "delay": self.delay,
            "measures_source": self.measures_source,
            "proof": self.proof.to_json() if self.proof else None,
        }

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Undo `to_json`. Damaged content raises KeyError, TypeError or ValueError."""
        gains = PiData.model_validate({key: content[key] for key in PiData.model_fields})
        converter = ConverterData.model_validate(content["converter"])
        proof = CertifiedGain.from_json(content["proof"]) if content["proof"] else None
        return cls(gains, converter, int(content["delay"]), bool(content["measures_source"]), proof)


def _tangent_and_chord(D: Array, power: int) -> tuple[Array, Array]:
    """Return, at each D, the tangent of 1 / D^power in the middle of their range, and its chord."""
    low, high = D.min(), D.max()
    if high - low <= 1e-12 * high:
        return D**-power, D**-power
    middle = math.sqrt(low * high)
    tangent = middle**-power * (1 - power * (D / middle - 1))
    return tangent, np.interp(D, [low, high], [low**-power, high**-power])
