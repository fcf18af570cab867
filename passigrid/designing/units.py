"""Each unit's result, as the user of a `Design` sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from agents.certificate.gain import MATRICES, CertifiedGain
from agents.certificate.outcome import Outcome
from agents.control.kinds import proof_of
from agents.control.pi import CascadedPi
from agents.control.python import PythonController
from gridmodels.arrays import Array
from scenarios.schema import Scenario


@dataclass(frozen=True, eq=False)
class UnitDesign:
    """One unit's result.

    Its matrices are read-only. An infeasible unit has none, and an uncertified one has only K.
    A controller that is no state feedback has no K, and its P and Gamma have its states last.

    Attributes
    ----------
    status : {"certified", "infeasible", "uncertified"}
        Only a controller of your own can be "uncertified".
    explanation : str
        The status in words, with design advice if the unit is infeasible.
    degree : float
        The unit's weighted degree. For a DGU it is the conductance of its lines, in S.
    capacity : float or None
        The degree up to which its certificate holds.
    eps0 : float or None
        The least rate of dissipation: a lower bound on Gamma.
    K : ndarray or None
        The gain of u = K z. It has a column for each state, and under `exact` one for each delayed
        input, oldest first.
    P, Gamma, D : ndarray or None
        The certificate: the storage z'P z, its dissipation z'Gamma z, and the shortage of passivity
        v'D v at the unit's port.

    Examples
    --------
    >>> unit = passigrid.design(passigrid.load("six-dgu")).units["1"]
    >>> unit.status, unit.K.shape, unit.capacity >= unit.degree
    ('certified', (1, 3), True)
    """

    status: Literal["certified", "infeasible", "uncertified"]
    explanation: str
    degree: float
    capacity: float | None
    eps0: float | None = None
    K: Array | None = field(default=None, repr=False)
    P: Array | None = field(default=None, repr=False)
    Gamma: Array | None = field(default=None, repr=False)
    D: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in MATRICES:
            if (matrix := getattr(self, name)) is not None:
                # An array over bytes stays read-only, even against `setflags`.
                frozen = np.frombuffer(matrix.tobytes()).reshape(matrix.shape)
                object.__setattr__(self, name, frozen)

    def __reduce__(self) -> tuple[Any, ...]:
        return UnitDesign, tuple(vars(self).values())  # so that a copy is read-only too


def unit_design(outcome: Outcome, explanation: str, degree: float) -> UnitDesign:
    """Return the result of a unit whose design had this outcome."""
    verdict, controller = outcome.verdict, outcome.controller
    keys: dict[str, Any] = {}
    if verdict.status == "certified" and (proof := proof_of(controller)):
        keys = {name: getattr(proof, name) for name in ("eps0", *MATRICES)}
    keys["K"] = controller.K if isinstance(controller, CertifiedGain) else None
    return UnitDesign(verdict.status, explanation, degree, verdict.capacity, **keys)


def controller_keys(outcome: Outcome) -> dict[str, Any]:
    """Return the keys of a unit's JSON that describe a controller of the user's own.

    A PI and its `retuning` are in the form of the scenario's key `controller`.
    """
    verdict, controller = outcome.verdict, outcome.controller
    if controller is None or isinstance(controller, CertifiedGain):
        return {}
    described: dict[str, Any] = {"kind": controller.kind}
    retuning = None
    if isinstance(controller, PythonController):
        described["name"] = controller.name
    if isinstance(controller, CascadedPi):
        described = controller.gains.model_dump(exclude_none=True)
        if verdict.workable_voltage_loop and verdict.workable_current_loop:
            retuned = controller.retuned(
                verdict.workable_voltage_loop, verdict.workable_current_loop
            )
            retuning = retuned.gains.model_dump(exclude_none=True)
    return {"controller": described, "frequency": verdict.frequency, "retuning": retuning}


class UnitsByName(dict[Any, UnitDesign]):
    """Lists the ids as they were typed, and finds a unit by its number or its key as well."""

    def __init__(self, scenario: Scenario, units: Mapping[str, UnitDesign]) -> None:
        super().__init__({scenario.label(key): unit for key, unit in units.items()})
        self._scenario = scenario
        self._by_key = units

    def get(self, name: Any, default: Any = None) -> Any:
        return self._by_key.get(self._scenario.find(name) or "", default)

    def __contains__(self, name: object) -> bool:
        return self.get(name) is not None

    def __missing__(self, name: Any) -> UnitDesign:
        if name not in self:
            raise KeyError(f"there is no unit {name!r}")
        return self._by_key[self._scenario.find(name) or ""]
