"""A state-feedback gain with its certificate, and the result of checking that certificate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gridmodels.arrays import Array
from gridmodels.linear import StateSpace

MATRICES = ("K", "P", "Gamma", "D")


class BoxProof(NamedTuple):
    """A DGU's storages, less the capacitor's energy, at each corner of a box of its parameters."""

    S: Array  # within a sample, by corner and then by Bernstein coefficient in time
    P: Array  # at the sampling instants, by corner


@dataclass(frozen=True, eq=False)
class CertifiedGain:
    """The law u = K z, with the storage z'Pz, the dissipation z'Gamma z and the supply v'(y + Dv).

    Only a check can tell whether these matrices do certify K for a given unit. P and Gamma are in
    the coordinates of augmented.py, which also says how K can stand for a controller with states.
    """

    kind: ClassVar[str] = "state-feedback"

    K: Array
    P: Array
    Gamma: Array
    D: Array
    eps0: float  # Gamma exceeds eps0 I, times the sample time for a continuous unit
    optimal: bool = True  # False if the cost could not be minimised, and any certified gain taken
    corners: tuple[tuple[Array, Array], ...] = ()  # P and Gamma at each corner
    box: BoxProof | None = None  # for all that lies between the corners of a DGU's ranges
    # For a controller whose model moves with the operating point: K by family, and by corner of the
    # ranges. A family is affine in each number of the box, and K lies in their convex hull.
    K_at_corners: Array | None = None

    def __post_init__(self) -> None:
        """Make the matrices read-only: nothing may change under its certificate."""
        for group in ((self.K, self.P, self.Gamma, self.D), *self.corners, self.box or ()):
            for matrix in group:
                matrix.flags.writeable = False
        if self.K_at_corners is not None:
            self.K_at_corners.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Send a copy through the constructor, so that it is read-only too."""
        return CertifiedGain, tuple(vars(self).values())

    def linear_model(self) -> StateSpace:
        """Return the law as a system from z to u, which has no states."""
        return StateSpace.static(self.K)

    def over_z(self, measured: int) -> tuple[Array, Array]:
        """Return P and Gamma of state feedback over z alone, for this number of measured states.

        With `line_time_constant`, they have a filter's state too. Nobody measures that, so each
        form is taken at its least over it, and is then only a lower bound.
        """
        if len(self.P) == self.K.shape[1]:
            return self.P, self.Gamma
        return _least_over(self.P, measured), _least_over(self.Gamma, measured)

    def to_json(self) -> dict[str, Any]:
        """Return the gain and its certificate as plain lists and numbers."""
        content = {name: getattr(self, name).tolist() for name in MATRICES}
        if self.corners:
            content["corners"] = [
                {"P": P.tolist(), "Gamma": Gamma.tolist()} for P, Gamma in self.corners
            ]
        if self.box:
            content["box"] = {"S": self.box.S.tolist(), "P": self.box.P.tolist()}
        if self.K_at_corners is not None:
            content["K_at_corners"] = self.K_at_corners.tolist()
        return {**content, "eps0": self.eps0, "optimal": self.optimal}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Undo `to_json`. Damaged content raises KeyError, TypeError or ValueError."""
        K, P, Gamma, D = (np.array(content[name], dtype=float, ndmin=2) for name in MATRICES)
        corners = tuple(
            (np.array(corner["P"], dtype=float), np.array(corner["Gamma"], dtype=float))
            for corner in content.get("corners", ())
        )
        box = None
        if saved := content.get("box"):
            box = BoxProof(np.array(saved["S"], dtype=float), np.array(saved["P"], dtype=float))
        K_at_corners = None
        if "K_at_corners" in content:
            K_at_corners = np.array(content["K_at_corners"], dtype=float)
        eps0, optimal = float(content["eps0"]), bool(content["optimal"])
        return cls(K, P, Gamma, D, eps0, optimal, corners, box, K_at_corners)


def _least_over(M: Array, state: int) -> Array:
    """Return the quadratic form in the other states, at its minimum over this one."""
    others = np.arange(len(M)) != state
    cross = M[others, state]
    return np.asarray(M[np.ix_(others, others)] - np.outer(cross, cross) / M[state, state])


@dataclass(frozen=True)
class CertificateCheck:
    """The margin of each condition of a certificate. Only a positive one is proved."""

    margins: dict[str, float]
    capacity: float = 0.0  # the largest degree that the certificate covers

    @property
    def failed(self) -> list[str]:
        """The conditions that are not proved."""
        return [name for name, margin in self.margins.items() if not margin > 0]

    @property
    def passed(self) -> bool:
        """Whether every condition is proved."""
        return not self.failed
