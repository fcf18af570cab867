"""A controller that is any Python object with `start` and `step`. It has no certificate.

    start(sample, duty)    takes over while `duty` is being applied
    step(sample)           returns the next duty cycle

For a subsystem, the duty cycle's place is taken by an array of its inputs.
"""

import importlib.util
import inspect
import math
import sys
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from agents.control.limiter import Limiter
from agents.control.set_point import SetPoint
from agents.controller import ControlLaw, MissingController
from gridmodels.arrays import Array
from protocol.messages import NO_LIMIT, Briefing, Target


class DguSample(NamedTuple):
    """What a DGU's controller is given in each sample."""

    step: int
    time: float  # s
    voltage: float  # V, of its bus
    current: float  # A, of its inductor
    reference: float  # V; with droop, it is to rest at reference - droop I_out
    source_voltage: float  # V, as it is measured; without `measures_source`, the nominal one
    current_limit: tuple[float, float]  # A; the controller must keep it itself
    available_power: float  # W; likewise


class SubsystemSample(NamedTuple):
    """What a subsystem's controller is given in each sample."""

    step: int
    time: float  # s; NaN under a certificate whose briefing has no sample time
    x: Array
    v: Array  # the coupling input
    reference: Array  # the x that is wanted


def _module(name: str) -> ModuleType:
    """Import a module by its name or its path. Its folder, or this one, is searched last."""
    file = Path(name).absolute() if name.endswith(".py") else None
    folder = str(file.parent if file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    if file is None:
        return importlib.import_module(name)
    # It is loaded by its path, since another module may have the same name.
    spec = importlib.util.spec_from_file_location(file.stem, file)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(file.stem, module)
    spec.loader.exec_module(module)
    return module


@dataclass(frozen=True, eq=False)
class PythonController:
    """The user's object. One that is read from a file has only the `name` of its class."""

    kind: ClassVar[str] = "python"

    name: str
    instance: Any = None

    @classmethod
    def of(cls, given: Any) -> Self:
        """Wrap an object, or a new instance of a class. Raises ValueError if it will not do."""
        owner = given if inspect.isclass(given) else type(given)
        name = f"{owner.__module__}:{owner.__qualname__}"
        for method in ("start", "step"):
            if not callable(getattr(given, method, None)):
                raise ValueError(f"has no method `{method}`: {name} needs `start` and `step`")
        if not inspect.isclass(given):
            return cls(name, given)
        try:
            return cls(name, given())
        except Exception as error:
            raise ValueError(
                f"cannot be made: {name}() raised {type(error).__name__}: {error}"
            ) from error

    @classmethod
    def imported(cls, name: str) -> Self:
        """Return the controller that `module:Class` or `path/file.py:Class` names.

        A module may also be in the working directory. Raises ValueError with the cause.
        """
        module, _, attribute = name.rpartition(":")
        if not (module and attribute):
            raise ValueError("is not of the form module:Class")
        try:
            given = getattr(_module(module), attribute)
        except Exception as error:
            raise ValueError(f"cannot be imported: {type(error).__name__}: {error}") from error
        return cls.of(given)

    def linear_model(self) -> None:
        """Return None, since nothing is known of its law."""

    def to_json(self) -> dict[str, Any]:
        """Return its name. Its code and its data are not saved."""
        return {"name": self.name}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Return the controller by name alone. Nothing that a file names is ever imported."""
        return cls(str(content["name"]))


def _unlimited(limit: float) -> float:
    return limit if abs(limit) < NO_LIMIT else math.copysign(math.inf, limit)


class PythonLaw(ControlLaw):
    """Calls the user's object, and keeps what it returns within the limits of the input."""

    def __init__(self, briefing: Briefing, limiter: Limiter | None = None) -> None:
        limits = briefing.limits
        self._low, self._high = (limits.low, limits.high) if limits else (-NO_LIMIT, NO_LIMIT)
        self._briefing = briefing
        self._is_dgu = briefing.model.integrator is not None
        timed = briefing.converter or briefing.exact
        self._sample_time = timed.sample_time if timed else math.nan
        self._instance: Any = None
        self._step = 0
        self._target = briefing.target
        self._command = briefing.target.feedforward

    def configure(self, briefing: Briefing, controller: PythonController) -> None:
        if controller.instance is None:
            raise MissingController(f"{controller.name} is Python code that was not saved")
        self._instance = controller.instance

    def set_target(self, target: Target) -> None:
        self._target = target
        self._wanted: SetPoint | None = None

    def set_clock(self, step: int) -> None:
        self._step = step

    def _sample(self, x: Sequence[float], v: Sequence[float]) -> DguSample | SubsystemSample:
        time = self._step * self._sample_time
        if not self._is_dgu:
            reference = np.array(self._target.reference)
            return SubsystemSample(self._step, time, np.array(x), np.array(v), reference)
        wanted = self._wanted = self._wanted or SetPoint.of(self._briefing, self._target)
        return DguSample(
            step=self._step,
            time=time,
            voltage=x[0],
            current=x[1] + wanted.offset,
            reference=wanted.reference,
            source_voltage=wanted.source,
            current_limit=(_unlimited(wanted.low), _unlimited(wanted.high)),
            available_power=_unlimited(wanted.power),
        )

    def start(self, x: list[float], u: list[float] | None, target: Target) -> None:
        self.set_target(target)
        self._command = u or target.feedforward
        _, _, outputs = self._briefing.model.shape
        applied = self._command[0] if self._is_dgu else np.array(self._command)
        try:
            self._instance.start(self._sample(x, [0.0] * outputs), applied)
        except (Exception, SystemExit):  # noqa: BLE001 - whatever it was, the agent is lost
            self.failure = traceback.format_exc()

    def step(self, x: Sequence[float], v: Sequence[float]) -> list[float]:
        if self.failure is None:
            try:
                self._command = self._checked(self._instance.step(self._sample(x, v)))
            except (Exception, SystemExit):  # noqa: BLE001 - likewise
                self.failure = traceback.format_exc()
        self._step += 1
        return self._command

    def _checked(self, answer: Any) -> list[float]:
        """Return the answer as inputs within their limits. Raises ValueError if it is none."""
        inputs = np.asarray(answer).ravel()
        count = len(self._command)
        if inputs.dtype.kind not in "biuf" or len(inputs) != count or not np.isfinite(inputs).all():
            wanted = "a finite number" if count == 1 else f"{count} finite numbers"
            raise ValueError(f"step returned {answer!r:.80}, and not {wanted}")
        return [min(max(float(u), self._low), self._high) for u in inputs.tolist()]
