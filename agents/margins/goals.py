"""The margins that a gain should have, and what to do about one that has less."""

import math
from dataclasses import dataclass

from agents.margins.loop import Margins

PHASE, DELAY, DUTY_NOISE = 45.0, 1.0, 0.02  # degrees, steps, rms
# White noise of about 2 LSB of 12 bits, as shares of the reference and of the current limit.
VOLTAGE_NOISE, CURRENT_NOISE = 0.00075, 0.0015


def sensor_noise(reference: float, current_limit: float | None) -> list[float]:
    """The standard deviation on each of a DGU's states."""
    return [VOLTAGE_NOISE * abs(reference), CURRENT_NOISE * (current_limit or 0.0), 0.0]


@dataclass(frozen=True)
class Goals:
    phase: float
    duty_noise: float

    @classmethod
    def of(cls, phase: float | None, duty_noise: float | None) -> "Goals":
        return cls(phase or PHASE, duty_noise or DUTY_NOISE)

    @property
    def disk(self) -> float:
        return 2 * math.tan(math.radians(self.phase) / 2)

    def missed(self, margins: Margins, slack: float = 0.0) -> dict[str, str]:
        """Each figure that is worse than its goal by more than the share `slack`, in words."""
        found, noise = {}, margins.duty_noise
        if margins.phase < self.phase * (1 - slack):
            degrees = math.floor(10 * margins.phase) / 10
            found["phase"] = f"a phase margin of {degrees:g} degrees (wanted: {self.phase:g})"
        if margins.delay < DELAY * (1 - slack):
            steps = math.floor(100 * margins.delay) / 100
            found["delay"] = f"a delay margin of {steps:g} steps (wanted: {DELAY:g})"
        if noise is not None and noise > self.duty_noise * (1 + slack):
            found["duty_noise"] = (
                f"duty noise of {100 * noise:.3g} % (wanted: {100 * self.duty_noise:g} %)"
            )
        return found
