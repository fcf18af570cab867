"""What is wrong with a scenario, all of it at once."""

import difflib
from collections.abc import Iterable

_SHOWN = 50


class ScenarioError(ValueError):
    """A scenario cannot be used. `problems` has one line for each cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        hidden = len(self.problems) - _SHOWN
        return "\n".join(self.problems[:_SHOWN] + [f"... and {hidden} more"] * (hidden > 0))


def suggest(word: str, choices: Iterable[str]) -> str:
    """A hint to end a message with, if `word` looks like a slip for one of `choices`."""
    folded = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:64].lower(), folded, n=1, cutoff=0.7)
    return f" (did you mean {folded[close[0]]!r}?)" if close else ""


def quote(value: object) -> str:
    """A user's value, short and without control characters."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
