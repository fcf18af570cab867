"""The rules that span a scenario's entries: unique ids, known names, sizes and order of events.

Each check yields its problems as messages that start with the place in the user's files.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from scenarios import limits
from scenarios.errors import suggest
from scenarios.events import SETTINGS, SWITCHES, Part
from scenarios.grid import checks
from scenarios.grid.models import can_rest_at
from scenarios.schema import Settings, Subsystem, SubsystemEvent

_MOST_CHANNELS = 16  # of one unit
_LONGEST_MESSAGE_DELAY = 10_000  # samples
_MOST_HINTS = 19  # for unknown names, since each hint searches every id


@dataclass
class Draft:
    """A scenario whose entries are valid one by one, but not yet checked against each other."""

    source: str
    settings: Settings | None = None
    # By kind, such as "dgu": the pairs of a place in the user's files and the entry there.
    entries: dict[str, list[tuple[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    # The id that each id or label stands for, those of invalid entries included.
    ids_by_name: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # by id, where there is one
    kinds_written: set[str] = field(default_factory=set)  # with any entry, valid or not
    complete: bool = True  # false once an entry has been left out as invalid

    @property
    def units(self) -> list[tuple[str, Any]]:
        return self.entries["dgu"] + self.entries["subsystem"]

    @property
    def branches(self) -> list[tuple[str, Any]]:
        return self.entries["line"] + self.entries["link"]

    def label(self, id: str) -> str:
        """Return a unit's or a bus's id as it was typed."""
        return self.labels.get(id, id)

    def sort_events(self) -> None:
        """Sort the events by their step. Those of one step keep their order."""
        self.entries["event"].sort(key=lambda placed: placed[1].step)

    def quoted(self, ids: Iterable[str]) -> str:
        """Return the labels of these ids for a message, as in "'1' and '2'"."""
        return " and ".join(repr(self.label(id)) for id in ids)


def problems(draft: Draft) -> list[str]:
    """Return every broken rule. A check is left out where earlier problems would mislead it."""
    broken = [
        *_check_kind_of_network(draft),
        *_check_ids(draft),
        *_check_references(draft),
        *_check_shapes(draft),
    ]
    if draft.complete and not broken:
        broken += _check_switching_order(draft)
        broken += _check_channels(draft)
        broken += _check_batteries(draft)
        broken += _check_set_points(draft)
    if draft.settings is not None and draft.entries["dgu"]:
        broken += checks.problems(draft.entries, draft.settings, draft.complete and not broken)
    return broken


def branches_listed_twice(draft: Draft) -> Iterator[str]:
    """Yield a warning for each branch that is also there in the other direction.

    A table that was made from a matrix lists each line twice, which halves its resistance.
    """
    first_place: dict[tuple[str, str], str] = {}
    for place, branch in draft.branches:
        if getattr(branch, "symmetric", True) and branch.closed:
            first_place.setdefault(branch.between, place)
            if other := first_place.get(branch.between[::-1]):
                yield (
                    f"{place}: {draft.quoted(branch.between)} are also joined in the other"
                    f" direction, by {other}; the two count as parallel, so remove one if they are"
                    " the same"
                )


def _check_kind_of_network(draft: Draft) -> Iterator[str]:
    """Check that it is either a microgrid or a network of subsystems, with settings to match."""
    source = draft.source
    kinds = draft.kinds_written
    if not kinds & {"dgu", "subsystem"}:
        yield f"{source}: has no units: add [[dgu]] or [[subsystem]] entries"
    elif kinds & {"dgu", "bus", "line"} and kinds & {"subsystem", "link"}:
        yield f"{source}: use either [[dgu]], [[bus]] and [[line]], or [[subsystem]] and [[link]]"
    elif draft.complete and not any(unit.present for _, unit in draft.units):
        yield f"{source}: present: at least one unit must be present at the start"
    elif draft.settings is not None:
        is_microgrid = "dgu" in kinds
        if not is_microgrid and draft.settings.domain is None:
            yield f'{source}: domain: is missing: subsystems need "continuous" or "discrete"'
        if is_microgrid and draft.settings.domain == "discrete":
            yield f"{source}: domain: a microgrid is continuous"
        foreign_noises = ["state_noise"] if is_microgrid else ["voltage_noise", "current_noise"]
        for key in foreign_noises:
            if getattr(draft.settings.plant, key):
                yield f"{source}: [plant]: {key}: does not apply to this kind of unit"
        for key in ("voltage", "recovery"):
            if not is_microgrid and getattr(draft.settings.require, key, None):
                yield f"{source}: [require]: {key}: is for a microgrid only"


def _check_ids(draft: Draft) -> Iterator[str]:
    first_use: dict[str, tuple[str, str]] = {}  # its place, and the id as it was typed there
    for place, node in draft.units + draft.entries["bus"]:
        typed = node.label or node.id
        # Folders and compose services ignore case, and MATLAB names have no hyphen.
        folded = node.id.lower().replace("-", "_")
        other_place, other_id = first_use.setdefault(folded, (place, typed))
        if other_place == place and typed != node.id:
            other_place, other_id = first_use.setdefault(f"label {typed}", (place, typed))
        if other_place != place:
            clash = "is already" if other_id == typed else f"differs too little from {other_id!r},"
            yield f"{place}: id: duplicate: {typed!r} {clash} the id of {other_place}"
        elif draft.ids_by_name[typed] != node.id:
            yield f"{place}: label: {typed!r} also names another unit"


def _check_references(draft: Draft) -> Iterator[str]:
    """Check that branches, channels and events name things that exist."""
    hints_left = _MOST_HINTS

    def check_name(place: str, key: str, name: str) -> Iterator[str]:
        nonlocal hints_left
        if name not in draft.ids_by_name:
            hint = suggest(name, map(draft.label, draft.ids_by_name)) if hints_left > 0 else ""
            hints_left -= 1
            yield f"{place}: {key}: there is no unit {name!r}{hint}"

    for kind in ("line", "channel", "link"):
        start_key, end_key = ("from", "to") if kind == "link" else ("between", "between")
        for place, branch in draft.entries[kind]:
            start, end = branch.between
            yield from check_name(place, start_key, start)
            yield from check_name(place, end_key, end)
            if start == end:
                yield f"{place}: {end_key}: is a self-loop on {draft.label(start)!r}"

    branches = {frozenset(branch.between) for _, branch in draft.branches}
    channels = {frozenset(channel.between) for _, channel in draft.entries["channel"]}
    buses = {bus.id for _, bus in draft.entries["bus"]}
    for place, event in draft.entries["event"]:
        setting = SETTINGS.get(event.kind)
        if event.unit in buses and not (setting and setting.at_load_buses):
            name = draft.label(event.unit)
            yield f"{place}: unit: {name!r} is a bus with no converter; it takes only load events"
        if event.unit is not None:
            yield from check_name(place, "unit", event.unit)
        elif draft.complete:
            is_channel = SWITCHES[event.kind].part is Part.CHANNEL
            if frozenset(event.between) not in (channels if is_channel else branches):
                ends = draft.quoted(event.between)
                how = "as a [[channel]]" if is_channel else "with closed = false"
                yield f"{place}: between: nothing joins {ends}; declare it {how}"
        has_subsystems = "subsystem" in draft.kinds_written
        if setting and not (setting.of_subsystems if has_subsystems else setting.of_dgus):
            others = "DGUs" if has_subsystems else "subsystems"
            yield f"{place}: kind: a {event.kind} event is for {others} only"


def _check_shapes(draft: Draft) -> Iterator[str]:
    """Check the sizes of the matrices, for n states, m inputs and p outputs."""
    network_design = draft.settings.design if draft.settings else None
    first_subsystem = None
    for place, unit in draft.units:
        n, m, p = unit.shape
        shapes = {"state_weight": (n, n), "input_weight": (m, m)}
        if isinstance(unit, Subsystem):
            shapes |= {"A": (n, n), "B": (n, m), "F": (n, p), "C": (p, n)}
            if unit.x0 is not None and len(unit.x0) != n:
                yield f"{place}: x0: has {len(unit.x0)} entries, but A has {n} rows"
            if max(m, p) > limits.CHANNELS:
                yield f"{place}: B, C: the limit is {limits.CHANNELS} inputs and as many outputs"
            first_subsystem = first_subsystem or unit
            if p != len(first_subsystem.C):
                yield (
                    f"{place}: C: has {p} rows, but that of {draft.label(first_subsystem.id)!r}"
                    f" has {len(first_subsystem.C)}; all outputs must have one dimension"
                )
        for key, (rows, columns) in shapes.items():
            matrix = getattr(unit, key) or getattr(network_design, key, None)
            if matrix is not None and (len(matrix), len(matrix[0])) != (rows, columns):
                size = f"{len(matrix)} x {len(matrix[0])}"
                yield f"{place}: {key}: is {size}, but must be {rows} x {columns}"
    outputs = {unit.id: len(unit.C) for _, unit in draft.entries["subsystem"]}
    for place, event in draft.entries["event"]:
        p = outputs.get(event.unit)
        if p and event.kind in SubsystemEvent.vector_kinds and len(event.vector) != p:
            yield (
                f"{place}: value: must have an entry for each output of"
                f" {draft.label(event.unit)!r}: {p}, not {len(event.vector)}"
            )


def _initial_switch_states(draft: Draft) -> dict[tuple[Part, Any], bool]:
    """Return whether each part is on at the start, by its kind and its id or its two ends.

    Parallel lines of which only some are closed have no state, and may be switched either way.
    """
    is_on: dict[tuple[Part, Any], bool] = {}
    for _, unit in draft.units:
        is_on[Part.AGENT, unit.id] = True
        is_on[Part.UNIT, unit.id] = unit.present
    for _, channel in draft.entries["channel"]:
        is_on[Part.CHANNEL, frozenset(channel.between)] = True
    closed_by_ends = defaultdict(set)
    for _, branch in draft.branches:
        closed_by_ends[frozenset(branch.between)].add(branch.closed)
    for ends, closed in closed_by_ends.items():
        if len(closed) == 1:
            is_on[Part.LINE, ends] = closed.pop()
    return is_on


def _check_switching_order(draft: Draft) -> Iterator[str]:
    """Check that each switching event finds its part in the other state."""
    is_on = _initial_switch_states(draft)
    for place, event in draft.entries["event"]:
        switch = SWITCHES.get(event.kind)
        if switch is None:
            continue
        part = switch.part, event.unit or frozenset(event.between)
        if is_on.get(part) == switch.on:
            name = "-".join(map(draft.label, event.between or [event.unit]))
            yield (
                f"{place}: kind: cannot {event.kind} {name} at step {event.step}:"
                f" {switch.if_redundant}"
            )
        is_on[part] = switch.on


def _check_batteries(draft: Draft) -> Iterator[str]:
    for place, dgu in draft.entries["dgu"]:
        if dgu.battery and dgu.battery.voltage and dgu.actual.source_voltage:
            yield (
                f"{place}: actual: source_voltage: its battery's charge sets its source voltage;"
                " leave out this or the battery's voltage"
            )


def _check_set_points(draft: Draft) -> Iterator[str]:
    """Check that each subsystem has an equilibrium at every reference that it is given."""
    subsystems = {unit.id: unit for _, unit in draft.entries["subsystem"]}
    is_discrete = draft.settings is not None and draft.settings.domain == "discrete"
    for place, event in draft.entries["event"]:
        unit = subsystems.get(event.unit) if event.kind == "reference" else None
        if unit and not can_rest_at(unit, is_discrete, event.vector):
            yield (
                f"{place}: value: {draft.label(unit.id)!r} has no equilibrium with this output,"
                " under any constant input"
            )


def _check_channels(draft: Draft) -> Iterator[str]:
    places = {dgu.id: place for place, dgu in draft.entries["dgu"]}
    ratings = {dgu.id: dgu.rating for _, dgu in draft.entries["dgu"]}
    first_place: dict[frozenset[str], str] = {}
    for place, channel in draft.entries["channel"]:
        ends = channel.between
        if not_dgus := [end for end in ends if end not in places]:
            name = draft.label(not_dgus[0])
            yield f"{place}: between: {name!r} is no DGU, and only those share current"
            continue
        other = first_place.setdefault(frozenset(ends), place)
        unrated = [end for end in ends if ratings[end] is None]
        if other != place:
            yield f"{place}: between: duplicate: {other} already joins {draft.quoted(ends)}"
        elif len(unrated) == 1:
            yield (
                f"{places[unrated[0]]}: rating: is missing, and the other end of {place} has one;"
                " give it to all that share, or to none for equal shares"
            )
    for id, count in Counter(end for ends in first_place for end in ends).items():
        if count > _MOST_CHANNELS:
            yield f"{places[id]}: has {count} channels, and the limit is {_MOST_CHANNELS}"
    settings = draft.settings
    if settings and settings.sharing:
        longest = _LONGEST_MESSAGE_DELAY
        if settings.sharing.delay > longest * settings.sample_time:
            yield f"{draft.source}: [sharing]: delay: the limit is {longest:,} steps"
