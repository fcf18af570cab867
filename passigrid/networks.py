"""Networks, from files or from Python."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios import builder, loader
from scenarios.errors import ScenarioError
from scenarios.schema import Scenario

_MOST_WARNINGS = 20
_ROUNDING = 1e-7  # relative; that of a dt which has been a 32-bit float


class Network:
    """A checked scenario. Get one from `load` or `build`."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    @property
    def name(self) -> str:
        return self._scenario.name

    @property
    def ids(self) -> list[str]:
        """The units' ids, as they were typed."""
        return [unit.label or unit.id for unit in self._scenario.units]

    def replace(self, **changes: Any) -> "Network":
        """A copy with other top-level keys. A design option given here holds for every unit."""
        return Network(loader.vary(self._scenario, **changes))

    def to_dict(self) -> dict[str, Any]:
        """The keys of a scenario file, with defaults and tables filled in. `build` takes them."""
        return self._scenario.to_dict()

    def __repr__(self) -> str:
        return f"<Network {self.name!r} of {len(self.ids)} units>"


def scenario_of(network: Network) -> Scenario:
    """For this package. The schema is no part of the public API."""
    return network._scenario  # noqa: SLF001


def _with_warnings(scenario: Scenario, found: list[str]) -> Network:
    for text in found[:_MOST_WARNINGS]:
        warnings.warn(text, stacklevel=3)
    return Network(scenario)


def load(scenario: str | os.PathLike[str]) -> Network:
    """Read a scenario file, or a bundled scenario such as "six-dgu"."""
    found: list[str] = []
    return _with_warnings(loader.load(scenario, found), found)


def build(**keys: Any) -> Network:
    """A network from the keys of a scenario file. Matrices may be numpy arrays.

    A subsystem may give `system`, a python-control StateSpace, in place of A, B and C. If it gives
    no F either, the system's last inputs, one for each output, are the coupling input v.
    """
    keys = {
        "format": 1,
        "name": "network",
        **({} if "duration" in keys else {"steps": 1000}),
        **keys,
    }
    periods: dict[str, float] = {}  # each discrete system's dt, by its place
    if isinstance(keys.get("subsystem"), list | tuple):
        given = keys["subsystem"]
        keys["subsystem"] = [_unpack(entry, keys, periods) for entry in given]
        if any(isinstance(entry, Mapping) and "system" in entry for entry in given):
            keys.setdefault("domain", "continuous")  # as python-control reads an open timebase
    found: list[str] = []
    scenario = builder.build(keys, str(keys["name"]), warnings=found)
    for place, dt in periods.items():
        if not math.isclose(dt, scenario.sample_time, rel_tol=_ROUNDING):
            raise ScenarioError(f"{place}: has dt = {dt}, not sample_time = {scenario.sample_time}")
    return _with_warnings(scenario, found)


def _unpack(entry: Any, keys: dict[str, Any], periods: dict[str, float]) -> Any:
    if not isinstance(entry, Mapping) or "system" not in entry:
        return entry
    entry = dict(entry)
    system, place = entry.pop("system"), f"{keys['name']}: subsystem {entry.get('id')}: system"
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise ScenarioError(f"{place}: must be a StateSpace, not a {type(system).__name__}")
    if entry.keys() & {"A", "B", "C"}:
        raise ScenarioError(f"{place}: give either this or A, B and C")
    if np.any(system.D):
        raise ScenarioError(f"{place}: its D must be zero, since y = C x")
    # To python-control, dt = None leaves the timebase open. To scipy, it means continuous.
    if system.dt is not None or not hasattr(system, "isctime"):
        domain = "discrete" if system.dt else "continuous"
        if keys.setdefault("domain", domain) != domain:
            raise ScenarioError(f"{place}: is {domain}, but the network is {keys['domain']}")
    if system.dt and system.dt is not True:
        periods[place] = float(system.dt)
        if "sample_rate" not in keys:
            keys.setdefault("sample_time", periods[place])
    B, outputs = system.B, len(system.C)
    if "F" not in entry:
        if B.shape[1] <= outputs:
            raise ScenarioError(f"{place}: needs inputs for u and {outputs} more for v; or give F")
        B, entry["F"] = B[:, :-outputs], B[:, -outputs:]
    return {**entry, "A": system.A, "B": B, "C": system.C}
