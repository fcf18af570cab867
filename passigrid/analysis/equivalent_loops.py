"""A converter's state feedback as the voltage loop and the current loop of a cascaded PI.

Well under the sample rate each delay state equals the command, so u = K z becomes

    d = k_V V + k_I I + k_s s,        k = K / (1 - the sum of K over the delay states).

A PI with no integral action in its current loop has, with the slope f of its feed-forward in V and
the droop r per ampere of the inductor's current,

    k_V = f - kp_i kp_v,        k_I = -kp_i (1 + kp_v r),        k_s = -kp_i ki_v T.
"""

from typing import TypedDict

from gridmodels.arrays import Array
from scenarios.grid.models import matrices
from scenarios.schema import Dgu

_VOLTAGE, _CURRENT, _INTEGRATOR = range(3)


class EquivalentPi(TypedDict):
    """The kp and ki of each loop, as the scenario's key `controller` takes them."""

    voltage: list[float]  # in A/V and A/(V s)
    current: list[float]  # in 1/A and 1/(A s)


def equivalent_pi(dgu: Dgu, sample_time: float, K: Array) -> EquivalentPi | None:
    """Return the PI that acts as K does at low frequency, at the reference and with no load.

    It lacks K's compensation of the delay, so it has other margins. The result is None for a gain
    that is no such cascade, since one of its loops would have the wrong sign.
    """
    A, B, _, _ = matrices(dgu, sample_time)
    feedforward_slope = -A[_CURRENT, _VOLTAGE] / B[_CURRENT, 0]
    droop = A[_INTEGRATOR, _CURRENT] * sample_time
    divisor = 1 - K[0, len(A) :].sum()
    if divisor <= 0:
        return None
    k_V, k_I, k_s = K[0, : len(A)] / divisor
    both_kp = feedforward_slope - k_V
    kp_i = -k_I - droop * both_kp
    if kp_i <= 0 or both_kp < 0 or k_s > 0:
        return None
    voltage = [float(both_kp / kp_i), float(-k_s / (kp_i * sample_time))]
    return EquivalentPi(voltage=voltage, current=[float(kp_i), 0.0])
