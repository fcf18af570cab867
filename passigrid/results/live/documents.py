"""The JSON documents that the page is given.

Each field is named here. No file of the run is passed on, since some hold gains or keys.
"""

import math
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from coordinator.communication.network import WIDTH
from coordinator.plant.base import Mode
from coordinator.plant.microgrid import Microgrid
from coordinator.recording.recorder import Entry
from coordinator.verdict import TABLE
from gridmodels.arrays import Array
from passigrid.results.live.conversation import Conversation
from passigrid.results.live.coverage import coverage_claim, latest_excursions, latest_source_limits
from passigrid.results.live.curves import RECENT_STEPS, GrowingCurves
from passigrid.results.live.follower import Follower
from passigrid.results.record import Signals
from passigrid.results.sentences.remarks import headline, reasons
from passigrid.results.sentences.sources import source_facts
from passigrid.results.view.curves import nodes_with_curves
from passigrid.results.view.diagram import Diagram
from passigrid.results.view.signals import DisplayedSignal, live_samples
from passigrid.results.view.status import channel_states, node_conditions
from scenarios.events import JOURNAL, Part, effect_of
from scenarios.grid.models import set_current
from scenarios.kinds import CURRENTS
from scenarios.moments import moment
from scenarios.schema import Scenario

Document = dict[str, Any]
_MOST_ENTRIES = 200
_MARKED_PARTS = Part.AGENT, Part.UNIT, Part.LINE, Part.CHANNEL, Part.LOAD  # on the curves
_READING_SECONDS = 0.25  # for one request, so that no other waits long behind it
_MOST_CACHED = 8  # picked nodes whose curves and messages stay in memory


def _numbers(values: Array) -> list[float | None]:
    """Return the values to eight digits, with None where JSON has no number."""
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in values.tolist()]


def _entry_text(entry: Entry) -> str:
    """The cause of a refusal may quote a stranger's key, or whatever it sent, so it is withheld."""
    if entry["kind"] == "bad-message":
        return "a message was refused; events.jsonl tells why"
    return str(entry["text"])


def _verdict(summary: dict[str, Any], scenario: Scenario) -> Document:
    return {
        "word": summary["verdict"],
        "tone": TABLE[summary["verdict"]].tone,
        "headline": headline(summary),
        "reasons": reasons(summary, scenario),
    }


def _panel_title(signal: DisplayedSignal) -> str:
    title = signal.title(signal.live_label)
    return f"{title}; {signal.second_column} is dashed" if signal.second_column else title


def _curve_documents(curves: GrowingCurves) -> list[Document]:
    return [
        {
            "panel": panel,
            "node": node,
            "column": component,
            "steps": curve.steps.astype(int).tolist(),
            "values": _numbers(curve.values),
        }
        for panel, by_key in curves.window.panels.items()
        for (node, component), curve in by_key.items()
    ]


class Documents:
    """Makes the documents of one run. Its public methods are the page's four requests."""

    def __init__(self, run: Follower) -> None:
        self.run = run
        self._overview = cache(lambda recent: GrowingCurves(run, recent))
        self._picked = lru_cache(_MOST_CACHED)(
            lambda recent, node: GrowingCurves(run, recent, node)
        )
        self._conversation = lru_cache(_MOST_CACHED)(
            lambda i: Conversation(run.record.agent_folder(i))
        )

    @cached_property
    def _diagram(self) -> Diagram:
        return Diagram.of(self.run.plant)

    def network(self) -> Document:
        """Return what never changes in a run: its diagram, and how to show signals and entries."""
        scenario, diagram, signals = self.run.scenario, self._diagram, self.run.signals
        return {
            "name": scenario.name,
            "description": scenario.description,
            "grid": bool(scenario.dgu),
            "steps": scenario.steps,
            "end": moment(scenario, scenario.steps),
            "sample_time": scenario.sample_time,
            "recent": RECENT_STEPS,
            "scope": self.run.summary["scope"],
            "labels": diagram.labels,
            "units": diagram.units,
            "channels": diagram.channels,
            "labelled": diagram.is_labelled,
            "places": None if diagram.places is None else diagram.places.round(4).tolist(),
            "links": diagram.links,
            "titles": {signal.name: _panel_title(signal) for signal in signals},
            "readouts": [
                {"name": signal.name, "unit": signal.unit, **signal.readout._asdict()}
                for signal in signals
                if signal.readout
            ],
            "kinds": {
                kind: {"tone": effect.tone, "part": effect.part} for kind, effect in JOURNAL.items()
            },
        }

    def state(self) -> Document:
        """Return how the run stands in its latest step, with the end of its journal."""
        run = self.run
        excursions = latest_excursions(run)
        conditions = node_conditions(run.plant, run.summary, excursions, latest_source_limits(run))
        return {
            "phase": run.phase,
            "reason": run.reason,
            "steps": run.record.steps,
            "when": moment(run.scenario, run.record.steps),
            "coverage": coverage_claim(run, conditions, excursions)._asdict(),
            "verdict": _verdict(run.final_summary, run.scenario) if run.final_summary else None,
            "nodes": [(condition.tone, condition.words) for condition in conditions],
            "open": np.flatnonzero(~run.plant.wiring.live()).tolist(),
            "channels": channel_states(run.plant),
            "readings": self._readings() if run.record.steps else {},
            "entries": len(run.entries),
            "journal": [
                [moment(run.scenario, entry["step"]), entry["kind"], _entry_text(entry)]
                for entry in run.entries[-_MOST_ENTRIES:]
            ],
        }

    def curves(self, recent: bool, node: int | None) -> Document:
        """Return the curves of the whole run or of its recent steps, as far as they are read.

        A picked `node` that only the band holds gets its curves too.
        """
        run = self.run
        whole = self._overview(False)
        shown = [self._overview(recent)]
        drawn = nodes_with_curves(len(run.record.ids), len(run.scenario.bus))
        if node is not None and node not in drawn:
            shown.append(self._picked(recent, node))
        reading = {whole, *shown}
        for curves in reading:
            curves.catch_up(_READING_SECONDS / len(reading))
        marked = [entry for entry in run.changes if effect_of(entry["kind"]).part in _MARKED_PARTS]
        return {
            "start": shown[0].window.start,
            "stop": run.record.steps,
            "read": min(curves.steps_read for curves in reading),
            "outside": whole.steps_outside,
            "curves": [document for curves in shown for document in _curve_documents(curves)],
            "marks": [
                [entry["step"], entry["kind"], run.plant.wiring.index.get(entry.get("unit", ""))]
                for entry in marked[-_MOST_ENTRIES:]
            ],
        }

    def agent(self, i: int) -> Document:
        """Return unit i's verdict and set-point, and the messages of its agent."""
        run = self.run
        verdict = run.summary["units"][run.record.ids[i]].get("verdict", {})
        reference = droop = None
        facts = []
        if run.scenario.dgu:
            facts = source_facts(run.scenario, i, max(run.record.steps - 1, 0))
            droop = run.scenario.dgu[i].droop
            if run.record.steps:
                reference = float(self._last_row()["reference"][0, i])
        return {
            "verdict": verdict.get("explanation"),
            "reference": reference,
            "droop": droop,
            "source": facts,
            "exchange": self._latest_exchange(i),
            "messages": self._conversation(i).read(),
        }

    def _last_row(self) -> Signals:
        return self.run.record.read(self.run.record.steps - 1, self.run.record.steps)

    def _readings(self) -> Document:
        """Return each readout by node, and the current of each line under "flow".

        A unit that is off has no reading, since the record only repeats its last state.
        """
        run, plant, row = self.run, self.run.plant, self._last_row()
        readings = {}
        for signal in run.signals:
            if signal.readout:
                samples = live_samples(signal, run.signals, run.record, run.record.steps - 1, row)
                readings[signal.name] = samples.blanked(plant, (Mode.OFF,)).values[0]
        if isinstance(plant, Microgrid) and self._diagram.is_labelled:
            V, wiring = readings["voltage"], plant.wiring
            flow = readings["flow"] = (V[wiring.source] - V[wiring.sink]) * wiring.weight
            if "line" in row:
                flow[plant.circuit.inductive_lines] = row["line"][0]
        return {name: _numbers(values) for name, values in readings.items()}

    def _latest_exchange(self, i: int) -> Document | None:
        """Return the fields of the latest `step` and `input` messages of unit i's agent.

        They are rebuilt from the plant server's record, and have their names on the wire.
        """
        run, record, layout = self.run, self.run.record, self.run.record.layout
        step, unit = record.steps - 1, record.ids[i]
        is_stale = any(entry["step"] > step and entry.get("unit") == unit for entry in run.changes)
        if step < 0 or is_stale or run.plant.modes[i] is not Mode.CONTROLLED:
            return None
        rows = self._last_row()
        row = {name: values[0] for name, values in rows.items()}
        x = record.sensed(rows)[0]
        if run.scenario.dgu:
            x[CURRENTS][i] -= set_current(run.scenario.dgu[i], row["reference"][i], row["load"][i])
        x += row.get("noise", 0.0)
        exchange = {
            "step": step,
            "x": _numbers(x[layout.x[i]]),
            "v": _numbers(row["v"][layout.v[i]]),
            "u": _numbers(row.get("command", row["u"])[layout.u[i]]),
        }
        if run.plant.channels.peers(i):
            ends = run.plant.channels.ends[i]
            for key in ("heard", "said"):  # the sharing messages that it received and sent
                exchange[key] = _numbers(row[key].reshape(-1, WIDTH)[ends].ravel())
        return exchange
