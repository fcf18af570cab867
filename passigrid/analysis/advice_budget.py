"""The time that a search for design advice may take, and its progress."""

import time

from passigrid.support.progress import Progress, no_progress

_SECONDS = 3.0


class Budget:
    """Admits trial designs until its time is used up. A trial that has begun is finished.

    It counts the processor's time, so a busy machine gives the same advice as an idle one.
    """

    def __init__(
        self, task: str, progress: Progress = no_progress, seconds: float = _SECONDS
    ) -> None:
        self._task = task
        self._progress = progress
        self._deadline = time.thread_time() + seconds
        self._trials = 0
        self.ran_out = False  # whether a trial has been turned away

    def admits(self) -> bool:
        """Return whether one more trial may begin, and report it if so."""
        if time.thread_time() >= self._deadline:
            self.ran_out = True
            return False
        self._progress(self._task, self._trials, None)
        self._trials += 1
        return True
