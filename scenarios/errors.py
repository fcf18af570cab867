"""What is wrong with a scenario, all of it at once."""

import difflib
from collections.abc import Iterable, Sequence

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


def one_slip(a: str, b: str) -> bool:
    """Whether one letter added, dropped, changed or swapped with the next turns `a` into `b`."""
    same = next((i for i, c in enumerate(a) if c != b[i : i + 1]), len(a))
    a, b = a[same:], b[same:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def listed(names: Sequence[str], most: int = 10) -> str:
    rest = len(names) - most
    return ", ".join(names[:most]) + f" and {rest:,} more" * (rest > 0)


def quote(value: object, most: int = 60) -> str:
    """A user's value, short and without control characters."""
    text = repr(value)
    return text if len(text) <= most else text[: most - 3] + "..."
