"""A moment of a run in words, as every message and page gives it."""

from scenarios.schema import Scenario

_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))


def elapsed(seconds: float) -> str:
    """Return a time since the start, such as "12.35 ms". Its digits tell samples apart."""
    rounded = float(f"{seconds:.8g}")
    if not rounded:
        return "0 s"
    unit, size = next((pair for pair in _UNITS if abs(rounded) >= pair[1]), _UNITS[-1])
    return f"{rounded / size:.6g} {unit}"


def moment(scenario: Scenario, step: float) -> str:
    """Return the time of a sample, to follow the word "at"."""
    return elapsed(step * scenario.sample_time)
