"""State feedback as a control law: the parameters and the memory behind the arithmetic of law.py.

Units of one shape can be stepped together, as a batch. A unit's command does not depend on which
others are in its batch, down to the last bit.
"""

from collections.abc import Iterable, Sequence
from itertools import cycle
from operator import mul, sub
from types import SimpleNamespace
from typing import Any

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.control import law
from agents.control.dissipation import DissipationBalance
from agents.control.elementwise import Value, Values
from agents.control.limiter import Limiter
from agents.control.sharing import SharingTerms, sharing_terms
from agents.control.source import ConverterTerms
from agents.controller import ControlLaw
from gridmodels.arrays import Array
from protocol.messages import NO_LIMIT, Briefing, Target

# With an integrator, the bias is an offset of that state, and it stays. Without one it would
# shift the equilibrium, so it fades by this factor in each sample.
_FADE = 0.8


def _methods(limiter: type[Limiter]) -> tuple[Any, ...]:
    return limiter.model_error, limiter.forecast, limiter.active_bounds


class FeedbackBatch:
    """The arguments of law.py for some units of one shape, each of which has an index here.

    Every Value is an array over the units. In a batch of one it is a float, which is quicker.
    """

    def __init__(
        self, units: int, shape: tuple[int, int, int], delay: int, channels: int = 0
    ) -> None:
        """`shape` is the lengths of x, u and v, and `channels` the most that a unit has."""
        n, m, p = shape
        size = n + delay * m
        self.shape = n, m, size
        self.running = np.zeros(units, dtype=bool)
        self._is_single = units == 1
        names = law.PARAMETERS + law.MEMORY
        scalars = dict(zip(names, self._zeros(len(names)), strict=True))
        self.unit = SimpleNamespace(**scalars, **dict.fromkeys(law.FLAGS, False))
        self.targets = law.Targets(
            reference=self._zeros(n),
            feedforward=self._zeros(m),
            load=self._zeros(1),
            source=self._zeros(1),
            limits=self._repeated([-NO_LIMIT, NO_LIMIT, NO_LIMIT]),
        )
        self.vectors = law.Vectors(
            K=self._zeros(m * size),
            bias=self._zeros(m),
            delayed=self._zeros(delay * m),
            recent=[],
            theta=self._zeros(channels),
            silence=self._zeros(channels),
            z=self._zeros(size),
            u=self._zeros(m),
            windup=self._zeros(2 * m),
        )
        self.terms = SharingTerms._make(self._repeated(SharingTerms()))
        self.limiter = Limiter(*self._repeated(Limiter().parameters()))
        self._methods = _methods(Limiter)
        self.balance = DissipationBalance(units, (size, m, p))

    def step(self, x: Values | Array, v: Values | Array) -> list[Value]:
        """Return the commands for the states x. The coupling input v only enters the balance."""
        vectors = self.vectors
        law.step(self.unit, vectors, self.targets, x, self.shape, self.limiter, self._methods)
        self.balance.record(vectors.z, v, vectors.windup)
        return [*vectors.u]

    def share(self, x: Values | Array, received: Value) -> tuple[Value, list[Value]]:
        """Return the corrections of the references, and the messages to the peers.

        A unit with fewer channels than the others receives zeros on those that it lacks.
        """
        sent = [0.0] * len(received)
        return law.share(self.unit, self.vectors, self.targets, x, self.terms, received, sent), sent

    def to_array(self, values: Iterable[Value]) -> Array:
        """Return an array with a row for each Value and a column for each unit."""
        return np.array(list(values), dtype=float).reshape(-1, len(self.running))

    def from_array(self, array: Array) -> list[Value]:
        """Return the Values of such an array."""
        return array[:, 0].tolist() if self._is_single else list(array.copy())

    def _repeated(self, numbers: Sequence[float]) -> list[Value]:
        return self.from_array(np.outer(numbers, np.ones(len(self.running))))

    def _zeros(self, length: int) -> list[Value]:
        return self._repeated([0.0] * length)

    def read(self, values: Values, index: int) -> list[float]:
        """Return one unit's entry of each Value."""
        return list(values) if self._is_single else [float(value[index]) for value in values]

    def _updated(
        self, values: Iterable[Value], index: int, numbers: Iterable[float]
    ) -> list[Value]:
        """Return the Values with these entries for one unit. Arrays are changed in place.

        A sample leaves the same array in several places, such as the command in `delayed` and in
        `last_u`. That does no harm, since those places are always given the same number.
        """
        if self._is_single:
            return [float(number) for _, number in zip(values, numbers, strict=True)]
        arrays = list(values)
        for array, number in zip(arrays, numbers, strict=True):
            array[index] = number
        return arrays

    def write(self, values: list[Value], index: int, numbers: Iterable[float]) -> None:
        """Set one unit's entries of a field of `vectors` or `targets`."""
        values[:] = self._updated(values, index, numbers)

    def fill(self, values: list[Value], index: int, number: float) -> None:
        """Set all of one unit's entries of such a field to one number."""
        self.write(values, index, [number] * len(values))

    def write_scalars(self, index: int, **numbers: float) -> None:
        """Set one unit's entries of these attributes of `unit`."""
        scalars = vars(self.unit)
        values = self._updated((scalars[name] for name in numbers), index, numbers.values())
        scalars.update(zip(numbers, values, strict=True))

    def write_terms(self, index: int, terms: SharingTerms) -> None:
        """Set one unit's sharing terms."""
        self.terms = SharingTerms._make(self._updated(self.terms, index, terms))

    def write_limiter(self, index: int, limiter: Limiter) -> None:
        """Set one unit's limiter. Those of one batch must have the same class and delay."""
        values = self._updated(self.limiter.parameters(), index, limiter.parameters())
        limiter_class = type(limiter)
        self.limiter = limiter_class(*values)
        self._methods = _methods(limiter_class)
        if not self.unit.has_limiter:
            self.vectors.recent[:] = self._zeros(limiter.delay + 1)
            self.unit.has_limiter = True

    def remove(self, index: int) -> None:
        """Take a unit's gain away. It is still stepped, but its results mean nothing."""
        self.running[index] = False
        self.write_terms(index, SharingTerms())
        self.fill(self.vectors.K, index, 0.0)
        self.fill(self.vectors.bias, index, 0.0)


class FeedbackLaw(ControlLaw):
    """One unit's state feedback, u = feedforward + K z + bias.

    By default it has a batch to itself. If it is given an index in a larger batch, then the owner
    of that batch steps it, and `step` and `share` must not be called.
    """

    def __init__(
        self,
        briefing: Briefing,
        limiter: Limiter | None,
        batch: FeedbackBatch | None = None,
        index: int = 0,
    ) -> None:
        if batch is None:
            batch = FeedbackBatch(1, briefing.model.shape, briefing.delay, len(briefing.peers))
        self.batch, self._index = batch, index
        self._limiter = limiter
        self._gain: CertifiedGain | None = None
        batch.balance.clear(index)
        limits = briefing.limits
        integrates = briefing.model.integrator is not None
        batch.write_scalars(
            index,
            low=limits.low if limits else -np.inf,
            high=limits.high if limits else np.inf,
            anti_windup=1.0 if integrates else 0.0,
            fade=1.0 if integrates else _FADE,
        )
        batch.unit.fades |= not integrates
        if briefing.converter and briefing.target.source_voltage is not None:
            batch.write_scalars(index, **ConverterTerms.of(briefing.converter.model())._asdict())
            batch.unit.measures_source = True
        batch.unit.tracks_power |= briefing.target.available_power is not None
        batch.unit.may_block |= batch.unit.tracks_power or bool(briefing.target.current_range)
        if limiter:
            batch.write_limiter(index, limiter)

    def configure(self, briefing: Briefing, controller: CertifiedGain) -> None:
        batch, index = self.batch, self._index
        if controller is not self._gain:
            self._gain = controller
            batch.write(batch.vectors.K, index, controller.K.ravel())
            batch.balance.install(index, briefing, controller)
        if briefing.sharing:  # its rate follows the unit's lines
            batch.write_terms(index, sharing_terms(briefing, controller.linear_model()))

    def set_target(self, target: Target) -> None:
        batch, index = self.batch, self._index
        batch.balance.interrupt(index)
        batch.write(batch.targets.reference, index, target.reference)
        batch.write(batch.targets.feedforward, index, target.feedforward)
        batch.write(batch.targets.load, index, [target.load_current or 0.0])
        batch.write(batch.targets.source, index, [target.source_voltage or 0.0])
        if self._limiter:
            currents = target.current_range or [-self._limiter.limit, self._limiter.limit]
            power = NO_LIMIT if target.available_power is None else target.available_power
            batch.write(batch.targets.limits, index, [*currents, power])

    def start(self, x: list[float], u: list[float] | None, target: Target) -> None:
        """Set the bias so that, in the state x, the law goes on with the input u.

        A law that only changes its gain knows its delayed commands, and goes on with the latest.
        """
        batch, index = self.batch, self._index
        assert self._gain is not None
        self.set_target(target)
        (shift,) = batch.read([law.source_shift(batch.unit, batch.targets)], index)
        feedforward = [nominal + shift for nominal in target.feedforward]
        if not batch.running[index]:
            self._reset_memory(x, u or feedforward, target)
            batch.running[index] = True
        bias = np.zeros(len(target.feedforward))
        if u:
            delayed = batch.read(batch.vectors.delayed, index)
            z = [*map(sub, x, target.reference), *map(sub, delayed, cycle(feedforward))]
            feedback = [sum(map(mul, row, z)) for row in self._gain.K.tolist()]
            latest = delayed[-len(bias) :] if delayed else u
            bias = np.array(latest) - feedforward - feedback
        batch.write(batch.vectors.bias, index, bias)
        batch.balance.start(index, bias)

    def _reset_memory(self, x: list[float], applied: list[float], target: Target) -> None:
        """Assume that the applied input fills the whole delay, and that nothing is shared yet."""
        batch, index, vectors = self.batch, self._index, self.batch.vectors
        n, m, size = batch.shape
        batch.write(vectors.delayed, index, applied * ((size - n) // m))
        if batch.unit.has_limiter:
            now = x[0], x[1] + (target.load_current or 0.0)
            source, limiter = target.source_voltage or 0.0, self._limiter or Limiter()
            batch.fill(vectors.recent, index, applied[0])
            batch.write_scalars(
                index,
                last_V=now[0],
                last_I=now[1],
                last_source=source,
                limiter_cut=0.0,
                mean_error=limiter.initial_mean(now, applied[0], source),
                trend=limiter.model_error(now, now, applied[0], source)[1],
                suspect_jump=0.0,
            )
        if vectors.theta:
            batch.fill(vectors.theta, index, 0.0)
            batch.fill(vectors.silence, index, 0.0)
            batch.write_scalars(index, last_u=applied[0], last_cut=0.0, last_s=x[2], excess=0.0)

    def step(self, x: Sequence[float], v: Sequence[float]) -> list[float]:
        return self.batch.step(x, v)

    def share(self, x: Sequence[float], received: Sequence[float]) -> tuple[float, list[float]]:
        return self.batch.share(x, received)

    def figures(self) -> dict[str, float]:
        """Return the totals of its dissipation balance."""
        return self.batch.balance.figures(self._index)
