"""What crossed the channels between agents: only what a peer said, and only to that peer."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from passigrid.results.record import Record
from protocol.messages import SAID, Sharing
from scenarios import schema


class Mail(NamedTuple):
    """One unit's, in one step."""

    heard: tuple[float, ...]
    answer: tuple[float, ...]  # its correction, and what it said


class Channels:
    """In the record, a unit's channel ends follow each other in the order of the scenario."""

    def __init__(self, record: Record) -> None:
        self._record, scenario = record, record.scenario
        self._settings = scenario.sharing or schema.Sharing()
        self._delay = max(round(self._settings.delay / scenario.sample_time), 1)
        self.peers: dict[str, list[str]] = {unit: [] for unit in record.ids}
        for a, b in (each.between for each in scenario.channel):
            self.peers[a].append(b)
            self.peers[b].append(a)
        firsts = accumulate((SAID * len(each) for each in self.peers.values()), initial=0)
        self._columns = [slice(*each) for each in pairwise(firsts)]
        self._unit, self._first, self._mail = -1, 0, list[Mail]()

    def terms(self, i: int) -> Sharing | None:
        """What unit i's briefing may hold."""
        if not (peers := self.peers[self._record.ids[i]]):
            return None
        dgu, settings = self._record.scenario.dgu[i], self._settings
        rating, bound = dgu.rating or 1.0, settings.limit * dgu.reference
        return Sharing(
            peers=peers, rating=rating, bound=bound, delay=self._delay, rate=settings.rate
        )

    def mail(self, i: int, step: int) -> Mail:
        if not self.peers[self._record.ids[i]]:
            return Mail((), ())
        if i != self._unit or not self._first <= step < self._first + len(self._mail):
            rows, own = self._record.read(step, step + 1024), self._columns[i]
            answers = np.column_stack([rows["correction"][:, i], rows["said"][:, own]])
            pairs = zip(rows["heard"][:, own].tolist(), answers.tolist(), strict=True)
            self._unit, self._first = i, step
            self._mail = [Mail(tuple(heard), tuple(answer)) for heard, answer in pairs]
        return self._mail[step - self._first]

    def errors(self) -> Iterator[str]:
        record, label = self._record, self._record.scenario.label
        ends = [(unit, peer) for unit, peers in self.peers.items() for peer in peers]
        place: dict[tuple[str, ...], int] = {end: k for k, end in enumerate(ends)}
        opposite = [place[peer, unit] for unit, peer in ends]
        for first, signals in record.chunks() if ends else ():
            heard = signals["heard"].reshape(-1, len(ends), SAID)
            said, sent = np.zeros_like(heard), first - self._delay
            earlier = record.read(max(sent, 0), max(sent + len(heard), 0))["said"]
            said[len(said) - len(earlier) :] = earlier.reshape(-1, len(ends), SAID)[:, opposite]
            steps, is_cut = np.arange(first, first + len(heard)), np.zeros(heard.shape[:2], bool)
            for event in (each for each in record.scenario.event if each.kind in schema.CUTS):
                pair, since = tuple(event.between or ()), steps >= (event.step or 0)
                for k in (place[pair], place[pair[::-1]]):
                    is_cut[since, k] = event.kind == "cut"
            wrong = heard.any(axis=2) & (is_cut | (heard != said).any(axis=2))
            if wrong.any():
                row, end = np.argwhere(wrong)[0]
                unit, peer = map(label, ends[end])
                told = f"unit {unit} heard what unit {peer} could not have told it"
                yield f"step {first + row}: {told}"
                return
