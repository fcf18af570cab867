"""The disk margin that a unit proves for the whole grid, from its own data (docs/margins.md).

    maximise    disk
    subject to  K has a storage at the least c for every error w at its input, where the supply
                gains lambda (|w|^2 - disk^2 |u + w/2|^2) for some lambda > 0

If every unit proves a disk, the grid is stable with errors in the least of those disks at all its
inputs at once.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from agents.certificate.exact import DiskUncertainty, check_disk
from agents.certificate.unit import ranges_of
from agents.design import NUMERICAL_ERRORS
from agents.design.exact.lifting import applied_input, eigenvalues, is_finite, lift_one
from agents.design.exact.problem import ExactProblem
from agents.design.scaling import symmetric
from gridmodels.arrays import Array
from protocol.messages import Briefing

# The first grid. lambda is 10^exponent times the energy that an error of one puts into the storage.
_DISKS = np.array([0.01, 0.1, 0.25, 0.45, 0.65, 0.9, 1.3, 1.9])
_EXPONENTS = np.arange(0.25, 4.5, 0.5)
_REFINEMENTS = ((0.06, 0.15), (0.01, 0.04))  # the strides of both in the finer grids that follow
_DECAYS = (1e-3, 1e-5)  # Gamma, as fractions of the gain's own rate of decay


@np.errstate(all="ignore")
def proved_disk(briefing: Briefing, K: Array, enough: float | None = None) -> float:
    """Return the largest disk, in whole hundredths, that passes the check; zero if none does.

    If the disk `enough` passes, return that at once.
    """
    if ranges_of(briefing):  # the nominal unit is only one point of them
        return 0.0
    with suppress(*NUMERICAL_ERRORS):
        search = _DiskSearch(briefing, K)
        for decay in _DECAYS:
            if disk := search.largest(enough, decay):
                return disk
    return 0.0


class _DiskProof(NamedTuple):
    disk: float
    exponent: float
    P: Array


class _DiskSearch:
    """The search for one gain K, which is in the user's coordinates."""

    def __init__(self, briefing: Briefing, K: Array) -> None:
        problem = self._problem = ExactProblem(briefing, K=K)
        unit = self._unit = problem.variants[0]
        self._user_K = K
        self._K = unit.gain(K / problem.K_base)
        lifted = self._lifted = lift_one(unit, problem.least_c)
        P = lifted.storage(self._K, 1e-12 * np.eye(unit.size))
        radius = np.abs(eigenvalues(lifted.closed(self._K))).max()
        self._natural_Gamma = np.diag(np.diag(P)) * (1 - radius)
        n, applied = len(unit.A), applied_input(unit)
        B = np.hstack([lifted.A, lifted.B])[:n, applied]
        self._error_energy = np.diag(B.T @ P[:n, :n] @ B + lifted.Q[applied, applied]) + 1e-12

    def largest(self, enough: float | None, decay: float) -> float:
        """Return what `proved_disk` does, for one choice of Gamma."""
        Gamma = decay * self._natural_Gamma
        if enough:
            proofs = self._proofs(np.array([enough]), _EXPONENTS, Gamma)
            if any(self._passes(proof, Gamma) for proof in proofs):
                return enough
        proofs = self._proofs(_DISKS, _EXPONENTS, Gamma)
        if not proofs:
            return 0.0
        for disk_stride, exponent_stride in _REFINEMENTS:
            disks = (proofs[-1].disk + disk_stride * np.arange(1, 7)).round(2)
            exponents = proofs[-1].exponent + exponent_stride * np.arange(-3, 4)
            proofs += self._proofs(disks[disks < 2], exponents, Gamma)
        return next((proof.disk for proof in reversed(proofs) if self._passes(proof, Gamma)), 0.0)

    def _proofs(self, disks: Array, exponents: Array, Gamma: Array) -> list[_DiskProof]:
        """Return each disk that has a storage, with the middle one of the exponents that work."""
        Lambda = 10.0 ** exponents[:, None, None] * np.diag(self._error_energy)
        storages = self._lifted.storage_with_input_errors(  # by disk and exponent
            self._unit, self._K, 2 * Gamma, disks[:, None, None, None], Lambda
        )
        proofs = []
        for disk, P in zip(disks.tolist(), storages, strict=True):
            working = np.flatnonzero(is_finite(P))
            if len(working):
                middle = working[len(working) // 2]
                proofs.append(_DiskProof(disk, float(exponents[middle]), P[middle]))
        return proofs

    def _passes(self, proof: _DiskProof, Gamma: Array) -> bool:
        problem, base = self._problem, self._problem.base
        multipliers = 10**proof.exponent * self._error_energy * problem.energy_base / base.u**2
        return check_disk(
            problem.models.nominal,
            problem.least_c * base.v,
            self._user_K,
            symmetric(proof.P * problem.P_base),
            symmetric(Gamma * problem.P_base),
            DiskUncertainty(proof.disk, multipliers),
        )
