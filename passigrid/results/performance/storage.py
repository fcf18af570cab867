"""The network's storage along a run: the Lyapunov function of the stability proof.

    S = sum of z_i' P_i z_i over the regulated units  +  1/2 sum of C V^2  +  1/2 sum of L I^2

z_i is a unit's state followed by its delay states, V a load bus's voltage and I a line's current.
All are measured from the equilibrium of the segment. The last two terms belong to the certificate
`exact` alone. S exists only for state feedback, whose certificate supplies P.
"""

from typing import Self

import numpy as np
import scipy.sparse

from agents.certificate.gain import CertifiedGain
from coordinator.coverage.scope import has_bilinear_converter, low_voltages
from coordinator.plant.base import RAMP_STEPS, Mode
from gridmodels.arrays import Array, Mask
from gridmodels.converters.base import STATES
from passigrid.results.performance.deviations import Deviations, GridDeviations, any_excursion
from passigrid.results.record import Record, Signals
from scenarios.design_rules import is_exact
from scenarios.events import Part, effect_of
from scenarios.kinds import CURRENTS, INTEGRALS, VOLTAGES

_INTEGRATOR = STATES.index("s")


def _passive_energy(deviations: GridDeviations, rows: Signals) -> Array | float:
    """Return the energy in the energised load buses and lines, in J."""
    grid, wiring = deviations.grid, deviations.grid.wiring
    if not is_exact(grid.scenario):
        return 0.0
    V = deviations.equilibrium.voltage
    energised = grid.energised()
    no_columns = rows["x"][:, :0]

    buses = slice(len(wiring.ids), None)
    C = grid.circuit.C * energised
    in_buses = (rows.get("bus", no_columns) - V[buses]) ** 2 @ C[buses]

    inductive = grid.circuit.inductive_lines
    L = np.array([line.inductance for line in grid.scenario.line])
    L = L * (wiring.live() & energised[wiring.source])
    flows = (V[wiring.source] - V[wiring.sink]) * wiring.weight
    in_lines = (rows.get("line", no_columns) - flows[inductive]) ** 2 @ L[inductive]
    return np.asarray((in_buses + in_lines) / 2)


def _proof_has_another_storage(deviations: GridDeviations) -> bool:
    """Return whether the saved P is not the one that the proof uses in this segment.

    That is so with a bilinear converter, a source that has moved, or a load bus whose constant
    power outweighs its resistive load.
    """
    grid, scenario = deviations.grid, deviations.grid.scenario
    if not is_exact(scenario):
        return False
    moved = grid.circuit.source != [dgu.real("source_voltage") for dgu in scenario.dgu]
    loads = grid.loads()
    is_active = loads.power > loads.conductance * (low_voltages(scenario) * loads.nominal) ** 2
    active_buses = is_active[len(scenario.dgu) :]
    return bool(has_bilinear_converter(scenario) or moved.any() or active_buses.any())


def _unproved(deviations: GridDeviations, first: int, rows: Signals) -> Mask:
    """Return for each step whether the proof leaves it open that the storage falls.

    It does while a limit acts on a command, and while sharing or a soft start moves a setting.
    """
    grid = deviations.grid
    steps = np.arange(first, first + len(rows["x"]))
    if grid.scenario.channel or _proof_has_another_storage(deviations):
        return np.ones(len(steps), dtype=bool)
    commanded = rows | {"u": rows.get("command", rows["u"])}
    unproved = any_excursion(deviations.out_of_range(first, commanded))
    unproved |= deviations.equilibrium.blocked.any()
    unproved |= ((rows["reference"] != grid.reference) & grid.driven).any(axis=1)
    for entry in deviations.record.history.switches:
        effect = effect_of(entry["kind"])
        if effect.part is Part.LOAD and effect.on and entry["step"] <= first:
            # A bus has been energised again, and its loads ramp up.
            unproved |= steps < entry["step"] + (grid.scenario.ramp_steps or RAMP_STEPS)
    return unproved


def _is_forced(deviations: Deviations, first: int, rows: Signals) -> Mask:
    """Return for each step whether subsystems have a reference, a disturbance or a limit acting."""
    commanded = rows | {"u": rows.get("command", rows["u"])}
    masks = [*deviations.out_of_range(first, commanded).values()]
    masks += [rows[name] != 0 for name in ("output_reference", "disturbance") if name in rows]
    return np.asarray(np.hstack([rows["x"][:, :0] != 0, *masks]).any(axis=1))


class NetworkStorage:
    """Computes S from the recorded rows. A unit whose folder is missing adds nothing to it."""

    def __init__(self, record: Record, gains: dict[int, CertifiedGain]) -> None:
        self._record = record
        self._gains = gains
        layout = record.layout
        # The columns of z_1, z_2, ... in a row of all states and then all commands of each age.
        self._columns: list[int] = []
        self._sizes = []
        for states, inputs in zip(layout.x, layout.u, strict=True):
            columns = list(range(states.start, states.stop))
            for age in range(record.delay):
                offset = layout.states + age * layout.inputs
                columns += range(offset + inputs.start, offset + inputs.stop)
            self._columns += columns
            self._sizes.append(len(columns))
        blocks = [gains[i].P if i in gains else np.zeros((n, n)) for i, n in enumerate(self._sizes)]
        self._P = scipy.sparse.block_diag(blocks, format="csr")
        # A folder keeps only the latest P, so S is known from the step of the last redesign on.
        self.known_from = max(record.history.redesigns(), default=0)

    @classmethod
    def of(cls, record: Record) -> Self | None:
        """Return the run's storage; or None if no controller is saved, or one of them has no P.

        With `line_time_constant`, P also weighs a filter's state, which no run records.
        """
        if record.scenario.design.line_time_constant or record.summary["uncertified"]:
            return None
        gains = {}
        for i, (controller, _) in record.controllers.items():
            if not isinstance(controller, CertifiedGain):
                return None
            gains[i] = controller
        return cls(record, gains) if gains else None

    def values(self, deviations: Deviations, first: int, rows: Signals) -> Array:
        """Return S in the rows from step `first` on, with NaN where the proof does not apply."""
        delayed = self._record.answers(first, len(rows["x"]), self._record.delay)
        if not isinstance(deviations, GridDeviations):
            storage = self._of_units(deviations, rows["x"], delayed)
            return np.where(_is_forced(deviations, first, rows), np.nan, storage)
        delayed = [duty - deviations.equilibrium.duty for duty in delayed]
        x = self._grid_states(deviations, rows, delayed)
        storage = self._of_units(deviations, x, delayed) + _passive_energy(deviations, rows)
        return np.where(_unproved(deviations, first, rows), np.nan, storage)

    def _of_units(self, deviations: Deviations, x: Array, delayed: list[Array]) -> Array:
        regulated = np.repeat(deviations.plant.in_mode(Mode.CONTROLLED), self._sizes)
        z = np.hstack([x, *delayed])[:, self._columns] * regulated
        return np.asarray(((z @ self._P) * z).sum(axis=1))

    def _grid_states(
        self, deviations: GridDeviations, rows: Signals, delayed: list[Array]
    ) -> Array:
        """Return the DGUs' states less their equilibrium, as `delayed` has the delay states.

        An integrator's equilibrium depends on an offset in its agent. So its deviation is solved
        from that of the duty cycle, d = K z, with the V and I that the agent measured.
        """
        equilibrium, units = deviations.equilibrium, len(self._sizes)
        x = rows["x"].copy("K")
        x[:, VOLTAGES] -= equilibrium.voltage[:units]
        x[:, CURRENTS] -= equilibrium.current
        measured = x + self._record.sensed(rows) - rows["x"] + rows.get("noise", 0.0)

        K = np.zeros((units, len(STATES) + len(delayed)))
        for i, gain in self._gains.items():
            K[i] = gain.K[0]
        other_states = np.stack([measured[:, VOLTAGES], measured[:, CURRENTS], *delayed], axis=-1)
        other_feedback = (other_states * np.delete(K, _INTEGRATOR, axis=1)).sum(axis=-1)
        duty = rows.get("command", rows["u"]) - equilibrium.duty
        integral_gain = np.where(K[:, _INTEGRATOR] != 0, K[:, _INTEGRATOR], np.inf)
        x[:, INTEGRALS] = (duty - other_feedback) / integral_gain
        return x
