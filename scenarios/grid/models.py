"""The equations that a scenario's units stand for."""

import math
from collections.abc import Sequence

import numpy as np

from gridmodels.arrays import Array
from gridmodels.converters.base import Converter, Matrices
from scenarios.schema import Dgu, Subsystem

_ROUNDING = 1e-11  # relative
_PARAMETERS = ("resistance", "inductance", "capacitance", "source_voltage")


def converter(dgu: Dgu, real: bool = False, source: float | None = None) -> Converter:
    """Return the DGU's converter with its nominal parameters, or with its `real` ones.

    Its agent knows only the nominal ones. `source` replaces the initial source voltage.
    """
    R, L, C, initial_source = (dgu.real(key) if real else getattr(dgu, key) for key in _PARAMETERS)
    return dgu.topology(R, L, C, source or initial_source, dgu.droop or 0.0)


def matrices(unit: Dgu | Subsystem, sample_time: float) -> Matrices:
    """Return the unit's nominal A, B, F and C.

    A DGU's are in continuous time, at its reference with no load. Its state is x = [V, I - I_0, s],
    and v is the current that its lines bring in.
    """
    if isinstance(unit, Subsystem):
        return Matrices(np.array(unit.A), np.array(unit.B), np.array(unit.F), np.array(unit.C))
    nominal = converter(unit)
    return nominal.linearise(nominal.operating_point(unit.reference), sample_time)


def set_point_map(unit: Subsystem, is_discrete: bool) -> Array:
    """Return the matrix from [y; v] to the [x; u] at which a subsystem rests with that y and v.

    Of several such equilibria it gives the smallest. If there is none, it gives the one under that
    v whose output is nearest to y.
    """
    A, B, F, C = matrices(unit, sample_time=0.0)
    at_rest = np.hstack([A - is_discrete * np.eye(len(A)), B])
    output = np.hstack([C, np.zeros((len(C), B.shape[1]))])
    inverse = np.linalg.pinv(at_rest)
    by_v = -inverse @ F
    output_in_equilibrium = output - output @ inverse @ at_rest
    scale = np.linalg.norm(output_in_equilibrium, 2)
    noise = _ROUNDING * np.linalg.norm(output, 2)
    by_y = np.linalg.pinv(output_in_equilibrium, noise / scale) if scale > noise else 0.0 * output.T
    return np.hstack([by_y, by_v - by_y @ output @ by_v])


def can_rest_at(unit: Subsystem, is_discrete: bool, y: Sequence[float]) -> bool:
    """Return whether a subsystem, by itself, has an equilibrium with this output."""
    x = set_point_map(unit, is_discrete)[: len(unit.A), : len(y)] @ np.array(y)
    return bool(np.allclose(np.array(unit.C) @ x, y, rtol=0.0, atol=1e-6 * np.abs(y).max()))


def set_point(dgu: Dgu, reference: float, load_current: float) -> tuple[float, float]:
    """Return the voltage and the duty cycle of a DGU that carries this load alone."""
    V = reference - (dgu.droop or 0.0) * load_current
    _, duty = converter(dgu).equilibrium(V, load_current)
    return V, float(duty)


def set_current(dgu: Dgu, reference: float, load_current: float) -> float:
    """Return I_0, the inductor's current of a DGU that carries this load alone."""
    V = reference - (dgu.droop or 0.0) * load_current
    current, _ = converter(dgu).equilibrium(V, load_current)
    return float(current)


def inductor_step(dgu: Dgu, T: float) -> tuple[float, float, float]:
    """Return a, b and c of the inductor's equation over a sample of length T:

        I+ = a I + c (p(d) V_in - q(d) V)

    V is the mean over the sample, and b is the slope of I+ in d at the reference.
    """
    decay = dgu.resistance * T / dgu.inductance
    c = T / dgu.inductance * (-math.expm1(-decay) / decay if decay else 1.0)
    return math.exp(-decay), c * converter(dgu).drive(dgu.reference), c
