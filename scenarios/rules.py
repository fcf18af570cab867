"""The rules that span a scenario's entries."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from scenarios import limits
from scenarios.errors import suggest
from scenarios.grid import checks
from scenarios.schema import CUTS, SETTINGS, Event, Settings, Subsystem

_MOST_CHANNELS = 16  # of one unit
_LONGEST = 10_000  # steps that a message may take


@dataclass
class Draft:
    """The entries that are valid by themselves, each with its place in the user's files."""

    source: str
    settings: Settings | None = None
    entries: dict[str, list[tuple[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    # The id that each id or label stands for, those of invalid entries included.
    named: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # by id, where there is one
    written: set[str] = field(default_factory=set)  # kinds of entry, valid or not
    whole: bool = True  # no entry was invalid

    @property
    def units(self) -> list[tuple[str, Any]]:
        return self.entries["dgu"] + self.entries["subsystem"]

    @property
    def branches(self) -> list[tuple[str, Any]]:
        return self.entries["line"] + self.entries["link"]

    def label(self, id: str) -> str:
        return self.labels.get(id, id)


def doubts(draft: Draft) -> Iterator[str]:
    """A table made from a matrix lists each line twice, which halves its resistance."""
    first: dict[tuple[str, str], str] = {}
    for place, branch in draft.branches:
        if getattr(branch, "symmetric", True) and branch.closed:
            first.setdefault(branch.between, place)
            if other := first.get(branch.between[::-1]):
                ends = " and ".join(repr(draft.label(end)) for end in branch.between)
                yield (
                    f"{place}: {ends} are also joined in the other direction, by {other};"
                    " the two count as parallel, so remove one if they are the same"
                )


def problems(draft: Draft) -> list[str]:
    found = [*_kinds(draft), *_ids(draft), *_references(draft), *_shapes(draft)]
    if draft.whole and not found:
        found += [*_sequence(draft), *_channels(draft)]
    if draft.settings is not None and draft.entries["dgu"]:
        found += checks.problems(draft.entries, draft.settings, draft.whole and not found)
    return found


def _kinds(draft: Draft) -> Iterator[str]:
    source, written = draft.source, draft.written
    if not written & {"dgu", "subsystem"}:
        yield f"{source}: has no units: add [[dgu]] or [[subsystem]] entries"
    elif written & {"dgu", "bus", "line"} and written & {"subsystem", "link"}:
        yield f"{source}: use either [[dgu]], [[bus]] and [[line]], or [[subsystem]] and [[link]]"
    elif draft.whole and not any(unit.present for _, unit in draft.units):
        yield f"{source}: present: at least one unit must be present at the start"
    elif draft.settings is not None:
        microgrid, plant = "dgu" in written, draft.settings.plant
        if not microgrid and draft.settings.domain is None:
            yield f'{source}: domain: is missing: subsystems need "continuous" or "discrete"'
        if microgrid and draft.settings.domain == "discrete":
            yield f"{source}: domain: a microgrid is continuous"
        for key in ("state_noise",) if microgrid else ("voltage_noise", "current_noise"):
            if getattr(plant, key):
                yield f"{source}: [plant]: {key}: does not apply to this kind of unit"


def _ids(draft: Draft) -> Iterator[str]:
    # Folders and compose services ignore case, and MATLAB names have no hyphen.
    first: dict[str, tuple[str, str]] = {}
    for place, unit in draft.units + draft.entries["bus"]:
        typed = unit.label or unit.id
        other, name = first.setdefault(unit.id.lower().replace("-", "_"), (place, typed))
        if other == place and typed != unit.id:
            other, name = first.setdefault(f"label {typed}", (place, typed))
        if other != place:
            how = "is already" if name == typed else f"differs too little from {name!r},"
            yield f"{place}: id: duplicate: {typed!r} {how} the id of {other}"
        elif draft.named[typed] != unit.id:
            yield f"{place}: label: {typed!r} also names another unit"


def _references(draft: Draft) -> Iterator[str]:
    hints = 20  # a hint searches every id

    def unknown(place: str, key: str, name: str) -> Iterator[str]:
        nonlocal hints
        if name not in draft.named:
            hints -= 1
            hint = suggest(name, map(draft.label, draft.named)) if hints > 0 else ""
            yield f"{place}: {key}: there is no unit {name!r}{hint}"

    for kind, keys in (
        ("line", ("between",) * 2),
        ("channel", ("between",) * 2),
        ("link", ("from", "to")),
    ):
        for place, branch in draft.entries[kind]:
            for key, end in zip(keys, branch.between, strict=True):
                yield from unknown(place, key, end)
            if branch.between[0] == branch.between[1]:
                yield f"{place}: {keys[1]}: is a self-loop on {draft.label(branch.between[0])!r}"
    pairs = {frozenset(branch.between) for _, branch in draft.branches}
    channels = {frozenset(each.between) for _, each in draft.entries["channel"]}
    buses = {bus.id for _, bus in draft.entries["bus"]}
    for place, event in draft.entries["event"]:
        cuts = event.kind in CUTS
        if event.unit in buses and not event.kind.startswith("load"):
            name = draft.label(event.unit)
            yield f"{place}: unit: {name!r} is a bus with no converter; it takes only load events"
        if event.unit is not None:
            yield from unknown(place, "unit", event.unit)
        elif draft.whole and frozenset(event.between) not in (channels if cuts else pairs):
            ends = " and ".join(repr(draft.label(end)) for end in event.between)
            how = "as a [[channel]]" if cuts else "with closed = false"
            yield f"{place}: between: nothing joins {ends}; declare it {how}"
        if event.kind in SETTINGS and "subsystem" in draft.written:
            yield f"{place}: kind: a {event.kind} event is for DGUs only"


def _size(matrix: Any) -> str:
    return f"{len(matrix)} x {len(matrix[0])}"


def _shapes(draft: Draft) -> Iterator[str]:
    outputs = None
    for place, unit in draft.units:
        n, m, p = unit.shape
        wanted = {"state_weight": (n, n), "input_weight": (m, m)}
        if isinstance(unit, Subsystem):
            wanted |= {"A": (n, n), "B": (n, m), "F": (n, p), "C": (p, n)}
            if unit.x0 is not None and len(unit.x0) != n:
                yield f"{place}: x0: has {len(unit.x0)} entries, but A has {n} rows"
            if max(m, p) > limits.CHANNELS:
                yield f"{place}: B, C: the limit is {limits.CHANNELS} inputs and as many outputs"
            outputs = outputs or (p, draft.label(unit.id))
            if p != outputs[0]:
                yield (
                    f"{place}: C: has {p} rows, but that of {outputs[1]!r} has {outputs[0]};"
                    " all outputs must have one dimension"
                )
        shared = draft.settings and draft.settings.design
        for key, (rows, columns) in wanted.items():
            matrix = getattr(unit, key) or getattr(shared, key, None)
            if matrix is not None and _size(matrix) != f"{rows} x {columns}":
                yield f"{place}: {key}: is {_size(matrix)}, but must be {rows} x {columns}"


def _sequence(draft: Draft) -> Iterator[str]:
    """Each switch must find its object in the other state."""
    states: dict[tuple[str, Any], bool] = {}
    for _, unit in draft.units:
        states["agent", unit.id], states["unit", unit.id] = True, unit.present
    starts = defaultdict(set)
    for _, branch in draft.branches:
        starts[frozenset(branch.between)].add(branch.closed)
    states |= {("line", pair): any(closed) for pair, closed in starts.items() if len(closed) == 1}
    states |= {("channel", frozenset(k.between)): True for _, k in draft.entries["channel"]}
    switches = {
        "kill": ("agent", False, "its agent is already killed"),
        "restart": ("agent", True, "its agent has not been killed"),
        "remove": ("unit", False, "it is not present"),
        "add": ("unit", True, "it is already present; declare it with present = false"),
        "open": ("line", False, "it is already open"),
        "cut": ("channel", False, "it is already cut"),
        "mend": ("channel", True, "it has not been cut"),
        "close": ("line", True, "it is already closed; declare it with closed = false"),
    }
    events: list[tuple[str, Event]] = draft.entries["event"]
    for place, event in events:
        if event.kind in switches:
            what, state, complaint = switches[event.kind]
            key = what, event.unit or frozenset(event.between or ())
            if states.get(key) == state:
                name = "-".join(map(draft.label, event.between or [event.unit or ""]))
                yield f"{place}: kind: cannot {event.kind} {name} at step {event.step}: {complaint}"
            states[key] = state


def _channels(draft: Draft) -> Iterator[str]:
    dgus = {dgu.id: (place, dgu) for place, dgu in draft.entries["dgu"]}
    first: dict[frozenset[str], str] = {}
    for place, channel in draft.entries["channel"]:
        ends, names = channel.between, [repr(draft.label(end)) for end in channel.between]
        if strangers := [name for end, name in zip(ends, names, strict=True) if end not in dgus]:
            yield f"{place}: between: {strangers[0]} is no DGU, and only those share current"
        elif (other := first.setdefault(frozenset(ends), place)) != place:
            yield f"{place}: between: duplicate: {other} already joins {' and '.join(names)}"
        elif len(unrated := [end for end in ends if dgus[end][1].rating is None]) == 1:
            yield (
                f"{dgus[unrated[0]][0]}: rating: is missing, and the other end of {place} has one;"
                " give it to all that share, or to none for equal shares"
            )
    for id, count in Counter(end for ends in first for end in ends).items():
        if count > _MOST_CHANNELS:
            yield f"{dgus[id][0]}: has {count} channels, and the limit is {_MOST_CHANNELS}"
    settings = draft.settings
    if settings and settings.sharing and settings.sharing.delay > _LONGEST * settings.sample_time:
        yield f"{draft.source}: [sharing]: delay: the limit is {_LONGEST:,} steps"
