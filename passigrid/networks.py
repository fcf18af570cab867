"""Networks, from scenario files or from Python."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios import builder, loader, variation
from scenarios.errors import ScenarioError
from scenarios.schema import Scenario

_MOST_WARNINGS = 20
_ROUNDING = 1e-7  # relative; that of a dt which has been a 32-bit float


class Network:
    """A checked scenario: the units, the links between them, and the events.

    Get one from `load` or `build`. It cannot be changed; `vary` and `replace` return copies.

    Examples
    --------
    >>> passigrid.load("six-dgu")
    <Network 'six-dgu' of 6 units>
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    @property
    def name(self) -> str:
        """The scenario's name."""
        return self._scenario.name

    @property
    def ids(self) -> list[str]:
        """The units' ids, as they were typed."""
        return [unit.label or unit.id for unit in self._scenario.units]

    def vary(self, changes: Mapping[str, Any]) -> "Network":
        """Return a copy in which just these values differ.

        Parameters
        ----------
        changes : dict
            Values by their paths in a scenario file, such as "sample_rate", "plant.input_delay" or
            "dgu.1.inductance". A unit or a bus is named by its id, a line by its ends as in
            "line.1-2.resistance", an event by its number from 1 in the order of time, and all of a
            kind by "*". A design option with no path, such as "bandwidth", holds for every unit.
            None restores a key's default.

        Returns
        -------
        Network
            The copy, checked as a new scenario is. Under another sample rate, the run's length and
            its events keep their times in seconds. `input_delay` stays a number of samples.

        Raises
        ------
        ScenarioError
            If a path names nothing, or the copy is not valid.

        Examples
        --------
        >>> grid = passigrid.load("six-dgu")
        >>> faster = grid.vary({"sample_rate": "200 kHz", "dgu.1.inductance": "3 mH"}).to_dict()
        >>> faster["steps"] / grid.to_dict()["steps"], faster["dgu"][0]["inductance"]
        (2.0, 0.003)
        """
        if not isinstance(changes, Mapping):
            raise TypeError('vary takes a dict of paths and values, as in {"plant.seed": 1}')
        doubts: list[str] = []
        return _with_warnings(variation.with_values(self._scenario, changes, doubts), doubts)

    def replace(self, **changes: Any) -> "Network":
        """Return a copy with other top-level keys. To change single values, use `vary`.

        Parameters
        ----------
        **changes
            Keys of a scenario file. A design option that is given here holds for every unit.

        Returns
        -------
        Network
            The copy, checked as a new scenario is.

        Warns
        -----
        UserWarning
            If a table such as `plant` loses a value because it is replaced whole, if events move in
            time because they keep their steps, or if `defaults` meets a value that is there.

        Examples
        --------
        >>> passigrid.load("six-dgu").replace(steps=200).to_dict()["steps"]
        200
        """
        replaced = loader.vary(self._scenario, **changes)
        surprises = variation.surprises_of_replacing(self._scenario, replaced, changes)
        return _with_warnings(replaced, list(surprises))

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of a scenario file, with defaults and tables filled in.

        Returns
        -------
        dict
            Plain data, from which `build` makes an equal network.

        Examples
        --------
        >>> keys = passigrid.load("six-dgu").to_dict()
        >>> passigrid.build(**keys).to_dict() == keys
        True
        """
        return self._scenario.to_dict()

    def __repr__(self) -> str:
        return f"<Network {self.name!r} of {len(self.ids)} units>"


def scenario_of(network: Network) -> Scenario:
    """Return the network's scenario, whose schema is no part of the public API."""
    return network._scenario  # noqa: SLF001


def _with_warnings(scenario: Scenario, doubts: list[str]) -> Network:
    for text in doubts[:_MOST_WARNINGS]:
        warnings.warn(text, stacklevel=3)
    return Network(scenario)


def load(scenario: str | os.PathLike[str]) -> Network:
    """Read a scenario file, or a bundled scenario.

    Parameters
    ----------
    scenario : str or path
        The file's path, or the name of a bundled scenario.

    Returns
    -------
    Network
        The checked scenario. Doubts about the file come as Python warnings.

    Raises
    ------
    ScenarioError
        If it cannot be read or is not valid. Its `problems` lists each cause.

    Examples
    --------
    >>> passigrid.load("six-dgu").ids
    ['1', '2', '3', '4', '5', '6']
    """
    doubts: list[str] = []
    return _with_warnings(loader.load(scenario, doubts), doubts)


def build(**keys: Any) -> Network:
    """Make a network from the keys of a scenario file.

    Parameters
    ----------
    **keys
        As in a file, but `format` is 1 and `steps` is 1,000 unless given. Matrices may be numpy
        arrays. A subsystem may give `system`, a python-control StateSpace, in place of A, B and C.
        If it gives no F either, the system's last inputs, one for each output, are the coupling
        input v.

    Returns
    -------
    Network
        The checked scenario. Doubts about it come as Python warnings.

    Raises
    ------
    ScenarioError
        If it is not valid. Its `problems` lists each cause.

    Examples
    --------
    >>> dgu = {"resistance": 0.2, "inductance": "1.8 mH", "capacitance": "2.2 mF",
    ...        "source_voltage": 100, "reference": 48}
    >>> passigrid.build(
    ...     format=2,
    ...     sample_rate="10 kHz",
    ...     dgu=[{"id": "a", **dgu}, {"id": "b", **dgu}],
    ...     line=[{"between": ["a", "b"], "resistance": 0.05}],
    ... )
    <Network 'network' of 2 units>
    """
    defaults: dict[str, Any] = {"format": 1, "name": "network"}
    if "duration" not in keys:
        defaults["steps"] = 1000
    keys = defaults | keys
    periods = _unpack_systems(keys)
    doubts: list[str] = []
    scenario = builder.build(keys, str(keys["name"]), warnings=doubts)
    for place, dt in periods.items():
        if not math.isclose(dt, scenario.sample_time, rel_tol=_ROUNDING):
            raise ScenarioError(f"{place}: has dt = {dt}, not sample_time = {scenario.sample_time}")
    return _with_warnings(scenario, doubts)


def _unpack_systems(keys: dict[str, Any]) -> dict[str, float]:
    """Replace each subsystem's `system` in `keys` by matrices, and fill in the timebase from it.

    Return the dt of each discrete system, by the place that an error message would name.
    """
    periods: dict[str, float] = {}
    if not isinstance(keys.get("subsystem"), list | tuple):
        return periods
    entries = keys["subsystem"] = list(keys["subsystem"])
    systems = [k for k, e in enumerate(entries) if isinstance(e, Mapping) and "system" in e]
    for k in systems:
        entry = dict(entries[k])
        system = entry.pop("system")
        place = f"{keys['name']}: subsystem {entry.get('id')}: system"
        entries[k] = entry | _matrices(system, entry, place)
        # To python-control, dt = None leaves the timebase open. To scipy, it means continuous.
        if system.dt is not None or not hasattr(system, "isctime"):
            domain = "discrete" if system.dt else "continuous"
            if keys.setdefault("domain", domain) != domain:
                raise ScenarioError(f"{place}: is {domain}, but the network is {keys['domain']}")
        if system.dt and system.dt is not True:
            periods[place] = float(system.dt)
            if "sample_rate" not in keys:
                keys.setdefault("sample_time", periods[place])
    if systems:
        keys.setdefault("domain", "continuous")  # as python-control reads an open timebase
    return periods


def _matrices(system: Any, entry: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Return A, B and C of a state-space object, and F unless the subsystem's entry gives it."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise ScenarioError(f"{place}: must be a StateSpace, not a {type(system).__name__}")
    if entry.keys() & {"A", "B", "C"}:
        raise ScenarioError(f"{place}: give either this or A, B and C")
    if np.any(system.D):
        raise ScenarioError(f"{place}: its D must be zero, since y = C x")
    if "F" in entry:
        return {"A": system.A, "B": system.B, "C": system.C}
    outputs = len(system.C)
    if system.B.shape[1] <= outputs:
        raise ScenarioError(f"{place}: needs inputs for u and {outputs} more for v; or give F")
    return {"A": system.A, "B": system.B[:, :-outputs], "F": system.B[:, -outputs:], "C": system.C}
