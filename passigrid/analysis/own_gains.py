"""Gains and controllers that the user brings: from Python, from a file, or from a run folder."""

import json
import math
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agents.control.linear import LinearController
from agents.control.python import PythonController
from agents.design.overrides import DesignOverride, OwnController, OwnGain
from coordinator.recording.recorder import write_json
from gridmodels.linear import StateSpace, for_delay
from passigrid.errors import UsageError
from protocol.messages import MAX_CONTROLLER_STATES
from scenarios.design_rules import is_exact, known_delay
from scenarios.errors import quote
from scenarios.schema import Scenario
from scenarios.values.files import decode, read_bytes

GAINS = "gains.json"


def _fitted(given: Any, n: int, m: int, delay: int) -> OwnGain:
    """Return the gain of a unit with n states and m inputs. Missing delay columns are zero."""
    try:
        K = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise ValueError(f"must be a matrix of numbers, not {quote(given)}") from None
    width = n + delay * m
    shapes = sorted({(m, n), (m, width)})
    if K.shape not in shapes:
        wanted = " or ".join(f"{rows} x {columns}" for rows, columns in shapes)
        raise ValueError(f"is {' x '.join(map(str, K.shape))}, but must be {wanted}")
    if not (np.abs(K) < 1e100).all():
        raise ValueError("must be finite")
    return OwnGain(np.pad(K, ((0, 0), (0, width - K.shape[1]))))


def _by_unit(scenario: Scenario, given: Any, source: str, what: str) -> Iterator[tuple[Any, int]]:
    """Yield each key of a mapping by id, with the index of its unit."""
    if not isinstance(given, Mapping):
        raise UsageError(f"{source}: must give {what} for each of some units, by id")
    remaining = {unit: i for i, unit in enumerate(scenario.ids)}
    for name in given:
        unit = scenario.find(name) or ""
        if unit not in remaining:
            cause = "is given twice" if unit in scenario.ids else "is no unit of the network"
            raise UsageError(f"{source}: {quote(name)} {cause}")
        yield name, remaining.pop(unit)


def checked(scenario: Scenario, gains: Any, source: str = "gains") -> dict[str, DesignOverride]:
    """Return a design override for each unit that `gains` maps to a matrix K.

    A gain that does not fit its unit raises a UsageError, whose message starts with `source`.
    """
    overrides: dict[str, DesignOverride] = {}
    for name, i in _by_unit(scenario, gains, source, "a gain"):
        n, m, _ = scenario.units[i].shape
        try:
            overrides[scenario.ids[i]] = _fitted(gains[name], n, m, known_delay(scenario))
        except ValueError as error:
            raise UsageError(f"{source}: the gain of unit {name} {error}") from None
    return overrides


def _sampled(system: Any, T: float) -> StateSpace:
    """Return a python-control system for the sample time T. A continuous one goes by Tustin."""
    if not hasattr(system, "A"):
        try:
            system = system.to_ss()
        except (AttributeError, NotImplementedError, ValueError) as error:
            raise ValueError(f"must be given as a control.StateSpace: {error}") from None
    if system.dt == 0 and system.nstates:
        system = system.sample(T, "tustin")
    elif system.dt not in (None, 0, True) and not math.isclose(system.dt, T, rel_tol=1e-9):
        raise ValueError(f"has the sample time {system.dt:g} s, and the network has {T:g} s")
    model = StateSpace(*(np.array(getattr(system, name), dtype=float) for name in "ABCD"))
    if not all((np.abs(matrix) < 1e100).all() for matrix in model):
        raise ValueError("must be finite")
    return model


def _linear(scenario: Scenario, i: int, system: Any) -> DesignOverride:
    """Return the override for a system from unit i's x, or from a DGU's V and I, to its u."""
    n, m, _ = scenario.units[i].shape
    delay = known_delay(scenario)
    A, B, C, D = _sampled(system, scenario.sample_time)
    widths = {n, n + delay * m, *([n - 1] if scenario.dgu else [])}
    if len(D) != m or D.shape[1] not in widths:
        wanted = " or ".join(map(str, sorted(widths)))
        raise ValueError(
            f"has {D.shape[1]} inputs and {len(D)} outputs, but must have {wanted} and {m}"
        )
    B, D = (np.pad(matrix, ((0, 0), (0, max(n - D.shape[1], 0)))) for matrix in (B, D))
    model = for_delay(StateSpace(A, B, C, D), n, delay)
    if not len(A):
        return OwnGain(model.D)
    if not is_exact(scenario):
        raise ValueError('has states, which only certificate = "exact" can take')
    if len(A) + model.D.shape[1] > MAX_CONTROLLER_STATES:
        most = MAX_CONTROLLER_STATES - model.D.shape[1]
        raise ValueError(f"has {len(A)} states, and may have at most {most}")
    return OwnController(LinearController(model))


def controllers(scenario: Scenario, given: Any) -> dict[str, DesignOverride]:
    """Return a design override for each unit that is mapped to a linear system or to an object.

    Raises UsageError for one that does not fit its unit.
    """
    overrides: dict[str, DesignOverride] = {}
    for name, i in _by_unit(scenario, given, "controllers", "a controller"):
        controller = given[name]
        is_linear = hasattr(controller, "dt") and hasattr(controller, "frequency_response")
        try:
            if is_linear:
                overrides[scenario.ids[i]] = _linear(scenario, i, controller)
            elif (
                not isinstance(controller, type)
                and sum(c is controller for c in given.values()) > 1
            ):
                raise ValueError("is also another unit's: give each its own object, or the class")
            else:
                overrides[scenario.ids[i]] = OwnController(PythonController.of(controller))
        except ValueError as error:
            raise UsageError(f"controllers: that of unit {name} {error}") from None
    return overrides


def read(scenario: Scenario, path: Path) -> dict[str, DesignOverride]:
    """Read gains from JSON or TOML with a matrix for each id, or from `design --json`'s output."""
    text = decode(path, read_bytes(path), [])
    try:
        content = tomllib.loads(text) if path.suffix.lower() == ".toml" else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path}: is not a file of gains: {error}") from None
    if isinstance(content, dict) and isinstance(content.get("units"), dict):
        entries = content["units"].items()
        content = {k: unit.get("K") if isinstance(unit, dict) else unit for k, unit in entries}
    return checked(scenario, content, str(path))


def keep(folder: Path, overrides: Mapping[str, DesignOverride]) -> None:
    """Write the overrides that are gains into a run folder, in a form that `read` takes."""
    units = {
        unit: {"K": override.K.tolist()}
        for unit, override in overrides.items()
        if isinstance(override, OwnGain)
    }
    if units:
        write_json(folder / GAINS, {"format": 1, "units": units})
