"""What reading a scenario has to tell its user."""

from dataclasses import dataclass, field


@dataclass
class Reading:
    """How a table was read."""

    place: str
    columns: list[tuple[str, str]]  # each title, and what it was taken for
    notes: list[str] = field(default_factory=list)


@dataclass
class Findings:
    warnings: list[str] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # warnings that may explain a problem

    def doubt(self, text: str) -> None:
        self.warnings.append(text)
        self.doubts.append(text)
