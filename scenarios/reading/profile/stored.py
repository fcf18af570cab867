"""Keeps a profile's file with its scenario, so that a study can read the whole of it later."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.profiles import Series
from scenarios.reading.feedback import Feedback
from scenarios.reading.profile.series import Profile
from scenarios.reading.tables.opening import read_file
from scenarios.reading.tables.options import TableOptions
from scenarios.rules import Draft


class StoredProfile:
    """A `WholeProfile` that holds its file's bytes, which take far less room than its rows."""

    def __init__(self, folder: Path, options: TableOptions, draft: Draft) -> None:
        self._file = read_file(folder, "profile", options)
        self._options = options
        self._names = Draft(draft.source, ids_by_name=draft.ids_by_name, labels=draft.labels)

    def open(self, feedback: Feedback) -> Profile:
        """Read the table's header and its times."""
        return Profile(self._file, self._options, self._names, feedback)

    @cached_property
    def _opened(self) -> Profile:
        return self.open(Feedback([], []))  # the user has had the warnings

    def __getstate__(self) -> dict[str, Any]:
        """Leave the rows out of what goes to another process."""
        return {key: value for key, value in vars(self).items() if key != "_opened"}

    @cached_property
    def span(self) -> float:
        return self._opened.span

    @cached_property
    def series(self) -> Mapping[tuple[str, str], Series]:
        profile = self._opened
        series: dict[tuple[str, str], Series] = {}
        for setting in profile.settings:
            if points := list(profile.points(setting)):
                times = [point.table_time for point in points]
                values = [math.inf if point.value == "open" else point.value for point in points]
                is_linear = profile.is_linear(setting)
                series[setting] = Series(np.array(times), np.array(values), is_linear)
        profile.raise_problems()
        return series

    def format_time(self, seconds: float) -> str:
        return self._opened.format_time(seconds)

    def read_time(self, text: str) -> float:
        return self._opened.read_time(text)
