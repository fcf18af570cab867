"""What one agent has been told and has sent.

Its log is its own, and a crash record there can hold anything. So only messages of the protocol
are passed on, which have no field for a gain or a key.
"""

import json
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from agents.folder import LOG
from passigrid.results.live.tail import Tail
from protocol.codec import validate
from protocol.errors import PeerError

_MOST_MESSAGES = 60
_BYTES_AT_ONCE = 200_000
_WAYS = {"received": "told", "sent": "sent"}
_NOTES = {
    "started": "the agent started",
    "exit": "the agent is done",
    "error": "the agent logged an error; `passigrid logs` shows it",
    "refused": "the agent refused a message; `passigrid logs` shows why",
}


def _shown(record: dict[str, Any]) -> dict[str, Any] | None:
    for key, way in _WAYS.items():
        if key in record:
            message = validate(record[key]).model_dump(exclude_none=True)
            return {"way": way, "text": str(record["text"]), "message": message}
    note = _NOTES.get(record["event"])
    return {"way": "note", "text": note} if note else None


class Conversation:
    def __init__(self, folder: Path) -> None:
        self._log, self.count = Tail(folder / LOG), 0
        self._latest: deque[dict[str, Any]] = deque(maxlen=_MOST_MESSAGES)
        self._briefing: dict[str, Any] | None = None

    def read(self) -> list[dict[str, Any]]:
        """The latest items, oldest first, and the briefing in force however old it is."""
        for line in self._log.take(_BYTES_AT_ONCE):
            with suppress(ValueError, LookupError, TypeError, PeerError):  # as a kill may leave
                if item := _shown(json.loads(line)):
                    self.count += 1
                    self._latest.append(item | {"number": self.count})
                    if item.get("message", {}).get("kind") == "briefing":
                        self._briefing = self._latest[-1]
        briefing = self._briefing
        old = [briefing] if briefing and briefing["number"] < self._latest[0]["number"] else []
        return [*old, *self._latest]
