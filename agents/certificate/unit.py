"""What the `exact` certificate is asked about: one unit, with its delay, loads and links."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from agents.certificate.controller import Array
from protocol.messages import Briefing


@dataclass(frozen=True, eq=False)
class Unit:
    """dx/dt = A x + B u + F v and y = C x, with u held over a step of T and `delay` steps late.

    If T is None, the left side is x+. The controller's state is z = [x, the inputs on their way].
    """

    A: Array
    B: Array
    F: Array
    C: Array
    T: float | None
    delay: int
    din: float
    G: float  # its own loads are a link to ground of at most this weight,
    g: float  # and a negative one of at most this
    e: float  # max(dout - din, 0) / 2

    @classmethod
    def of(cls, briefing: Briefing) -> "Unit":
        exact, links = briefing.exact, briefing.neighbours
        assert exact is not None
        model = exact.continuous or briefing.model
        din, dout = math.fsum(j.l_ij for j in links), math.fsum(j.l_ji for j in links)
        A, B, F, C = (np.array(each, dtype=float) for each in (model.A, model.B, model.F, model.C))
        T = exact.sample_time if exact.continuous else None
        G, g = exact.conductance, exact.negative_conductance
        return cls(A, B, F, C, T, exact.delay, din, G, g, max(dout - din, 0.0) / 2)

    @property
    def size(self) -> int:
        """The length of z."""
        return len(self.A) + self.delay * len(self.B.T)

    def corners(self, tolerance: float) -> list["Unit"]:
        """A DGU with each of C, L and V_in at either end of its tolerance, V_in changing fastest.

        The row of V is divided by C, the row of I by L, and B is proportional to V_in.
        """
        found = []
        ends = (1 - tolerance, 1 + tolerance) if tolerance else ()
        for C, L, V_in in itertools.product(ends, repeat=3):
            rows = np.array([[1 / C], [1 / L], [1.0]])
            found.append(replace(self, A=rows * self.A, B=rows * self.B * V_in, F=rows * self.F))
        return found
