"""The keys of a scenario's [tables]."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from scenarios.schema import Table
from scenarios.values import fields

_Time = Annotated[str, BeforeValidator(str)]  # TOML has dates and times of its own
_TableKind = Literal["dgu", "bus", "line", "channel", "profile"]


class TableOptions(Table):
    """The files that hold further entries, and the options that settle any ambiguity in them."""

    dgu: str | None = None
    bus: str | None = None
    line: str | None = None
    channel: str | None = None
    profile: str | None = None
    profile_shape: Literal["linear", "steps"] | None = None  # between its rows
    profile_energy: Literal["interval", "total"] | None = None  # what a column in Wh holds
    profile_speed: fields.Positive = 1.0  # seconds of the table in a second of the run
    profile_from: _Time | None = None
    profile_to: _Time | None = None
    profile_timezone: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    columns: dict[_TableKind, dict[str, str]] = Field(default_factory=dict)

    def column_mapping(self, kind: str) -> dict[str, str]:
        """Return what the user says that titles mean, in the table of this kind."""
        return next((mapping for name, mapping in self.columns.items() if name == kind), {})
