"""The current-sharing law, linearised at an equilibrium, as a system beside the units' own loops.

At each end of a channel, with p the shares that the two units send, and D the delay in samples:

    theta+ = theta - rate (p - p_other(D ago)) - sync (theta + theta_other+(D ago))

A unit's correction is the sum of its thetas over its rating. A lost message moves nothing, so on
average both terms are smaller by the chance of a loss. agents/control/sharing.py has the law.
"""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agents.control.sharing import SharingTerms
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array
from gridmodels.network import islands
from scenarios.grid import sharing
from scenarios.grid.powerflow import Equilibrium

_DELAY_STATES = 240  # the most for all channels together
_LEAST_SECTIONS = 4  # for each end of a channel


class SharingLoop:
    """Its state is theta at each end, each unit's last command, and the messages in transit.

    The first ends of all channels come before their second ends. A long delay is approximated by a
    few all-pass sections. They have its mean delay, and so its effect on a loop that is many times
    slower; with a section for each sample they are the delay itself.
    """

    def __init__(
        self,
        grid: Microgrid,
        terms: Mapping[int, SharingTerms],
        equilibrium: Equilibrium,
        saturated: Collection[int],
    ) -> None:
        scenario, circuit = grid.scenario, grid.circuit
        units = len(scenario.dgu)
        self._pairs = grid.channels.pairs[grid.sharing()]
        ends = self._pairs.size
        self._unit = self._pairs.T.ravel()  # at each end
        self._other = np.roll(np.arange(ends), ends // 2)  # the opposite end
        self._sum = scipy.sparse.csr_array(  # over the ends at each unit
            (np.ones(ends), (self._unit, np.arange(ends))), shape=(units, ends)
        )

        def column(key: str) -> Array:
            return np.array([[getattr(terms[i], key) if i in terms else 1.0] for i in range(units)])

        delivered = 1 - sharing.settings(scenario).loss
        offered_rate = column("rate")[self._unit]
        self._rate = delivered * np.minimum(offered_rate, offered_rate[self._other])
        self._sync = delivered * column("sync")[self._unit]
        self._rating = column("rating")
        self._conductance = column("conductance")

        self._saturated = np.isin(range(units), list(saturated))[:, None]
        at_bound = np.abs(equilibrium.correction) >= sharing.bounds(scenario) * (1 - 1e-9)
        self._follows = ~(self._saturated | at_bound[:, None])  # its correction
        self._droop = circuit.droop[:, None]
        # These are the derivatives of I_out = q(d) I.
        self._output_per_current = circuit.q(equilibrium.duty)[:, None]
        self._output_per_duty = (circuit.q.slope * equilibrium.current)[:, None]

        delay = sharing.delay(scenario)
        self._sections = min(delay, max(_LEAST_SECTIONS, _DELAY_STATES // ends))
        self._coefficient = (self._sections - delay) / (self._sections + delay)
        self.exact = self._sections == delay
        self.owners = np.concatenate(
            [self._unit, range(units), np.tile(self._unit, self._sections)]
        )
        self.size = len(self.owners)
        self.commands = slice(ends, ends + units)  # their place in the state

    def key(self) -> bytes:
        """Return a key that only equal loops share, for one scenario and one linearised plant."""
        parts = (
            self._unit,
            self._rate,
            self._sync,
            self._follows,
            self._saturated,
            self._conductance,
        )
        return b"".join(part.tobytes() for part in parts)

    @cached_property
    def _graph(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.linalg.SuperLU]:
        """The channels' incidence matrix, and their Laplacian with a ground in each group."""
        channels, units = len(self._pairs), len(self._rating)
        incidence = self._sum[:, :channels] - self._sum[:, channels:]
        group = islands(units, self._pairs[:, 0], self._pairs[:, 1])
        _, first_of_group = np.unique(group, return_index=True)
        grounded = np.isin(range(units), first_of_group).astype(float)
        laplacian = incidence @ incidence.T + scipy.sparse.diags_array(grounded)
        return incidence, scipy.sparse.linalg.splu(laplacian.tocsc())

    def _circulating(self, theta: Array) -> Array:
        """Return the part that goes round cycles of channels. It corrects nobody, and it stays."""
        incidence, laplacian = self._graph
        first, second = np.split(theta, 2)
        flow = (first - second) / 2
        flow -= incidence.T @ laplacian.solve(incidence @ flow)
        return np.concatenate([flow, -flow])

    def _shares(self, theta: Array, V: Array, output: Array) -> Array:
        """Return the share at each end. It counts the correction that a unit does not follow."""
        demanded = self._sum @ theta / self._rating
        unmet = demanded * ~self._follows - self._saturated * (V + self._droop * output)
        shares = (output + self._conductance * unmet) / self._rating
        return np.asarray(shares[self._unit])

    def step(self, state: Array, V: Array, current: Array) -> tuple[Array, Array]:
        """Return the next state and each unit's correction, in V.

        V and `current` are what the units measure. Each argument has a column for each case. What
        circulates is dropped, which moves its eigenvalues from one to zero, and no other. The
        caller fills in the next state's `commands`, since those may depend on the corrections.
        """
        ends, other = len(self._unit), self._other
        theta, last_command, in_transit = np.split(state, [ends, ends + len(self._rating)])
        output = self._output_per_current * current + self._output_per_duty * last_command
        share = self._shares(theta, V, output)

        # Each section is (a + 1/z) / (1 + a/z), so together they pass a^n of a message at once.
        # That part holds theta_other+, so the two ends' equations are solved together.
        a = self._coefficient
        sections = np.split(in_transit, self._sections)
        received = sum(a**k * section for k, section in enumerate(reversed(sections)))
        direct = a**self._sections
        known = theta - self._rate * share - self._sync * theta
        known = known + received + direct * self._rate * share[other]
        coupling = direct * self._sync
        next_theta = (known - coupling * known[other]) / (1 - coupling * coupling[other])

        circulating = self._circulating(theta)
        message = self._rate * share[other] - self._sync * next_theta[other]
        next_sections = []
        for section in sections:
            passed = a * message + section
            next_sections.append(message - a * passed - (1 - a) * self._sync * circulating)
            message = passed
        correction = self._follows * (self._sum @ next_theta) / self._rating
        return np.concatenate([next_theta - circulating, last_command, *next_sections]), correction
