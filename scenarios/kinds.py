"""The kinds of unit. Each says here what it and its signals are called."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    noun: str
    branch: str  # what joins two of them
    service: str  # starts the name of an agent's container
    signals: tuple[str, ...] = ()  # its states and then its inputs; if none, they are numbered
    settings: tuple[str, ...] = ()  # recorded for each unit in each step, besides x, u and v
    noises: tuple[str | None, ...] = ("state_noise",)  # the key of each state's noise, in a cycle
    error_unit: str = ""
    integrator: int | None = None  # the state that belongs to the controller
    starts_running: bool = False  # at an operating point, so that its agent has to take over

    def names(self, states: int, inputs: int) -> list[str]:
        numbered = [f"x{k + 1}" for k in range(states)] + [f"u{k + 1}" for k in range(inputs)]
        return list(self.signals or numbered)


SUBSYSTEM = Kind("subsystem", "link", "unit")
DGU = Kind(
    "DGU",
    "line",
    "dgu",
    signals=("V", "I", "s", "d"),
    settings=("reference", "load"),
    noises=("voltage_noise", "current_noise", None),
    error_unit="V",
    integrator=2,
    starts_running=True,
)
# The places of the DGUs' voltages, currents and integrators among the network's states.
VOLTAGES, CURRENTS, INTEGRALS = (slice(k, None, 3) for k in range(3))
