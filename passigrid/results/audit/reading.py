"""An agent's log and capture, for people to read."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from agents.folder import CAPTURE, LOG
from passigrid.errors import RunError
from protocol import capture
from protocol.codec import decode
from protocol.errors import PeerError


def _is_record(record: Any) -> bool:
    return (
        isinstance(record, dict)
        and {"text", "event"} <= record.keys()
        and isinstance(record.get("received", {}), dict)
        and isinstance(record.get("time"), int | float)
        and 0 <= record["time"] < 1e11
    )


def log_records(folder: Path) -> Iterator[dict[str, Any]]:
    path = folder / LOG
    if not path.exists():
        raise RunError(f"{folder} has no {LOG}")
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if not _is_record(record):
                raise RunError(f"{path}: line {number} is damaged")
            yield record


def log_lines(folder: Path) -> Iterator[str]:
    for record in log_records(folder):
        clock = time.strftime("%H:%M:%S", time.localtime(record["time"]))
        arrow = "<-" if "received" in record else "->" if "sent" in record else "  "
        yield f"{clock} {arrow} {record['text']}"
        for key, value in (
            record.get("received", {}).items() if record["event"] == "briefing" else ()
        ):
            parts = value.items() if isinstance(value, dict) else [("", value)]
            for name, part in parts if key != "kind" else ():
                yield f"{'':14}{key}{'.' * bool(name)}{name} = {json.dumps(part)}"


def capture_lines(folder: Path) -> Iterator[str]:
    path = folder / CAPTURE
    if not path.exists():
        raise RunError(f"{folder} has no {CAPTURE}: a run in process has no wire")
    try:
        for direction, frame in capture.read(path):
            try:
                text = decode(frame).model_dump_json()
            except PeerError as error:
                text = f"not a message ({error}): {frame[:200].hex()}"
            yield f"{'<-' if direction == capture.RECEIVED else '->'} {text}"
    except capture.CaptureError as error:
        raise RunError(f"{folder}: {error}") from None
