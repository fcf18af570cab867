"""What reading a scenario has to tell its user."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # warnings that may explain a problem
