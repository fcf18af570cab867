"""Finds out whether a run can use compiled code. numba is optional, so it is imported late."""

from importlib.util import find_spec

from passigrid.errors import UsageError
from scenarios.schema import Scenario

_INSTALL = "pip install 'passigrid[fast]'"
_LONG = 500_000  # steps, which take the plain way some twenty seconds


def has_numba() -> bool:
    """Return whether numba is installed, without importing it."""
    return find_spec("numba") is not None


def require_numba() -> None:
    """Raise UsageError unless numba can be imported."""
    try:
        import numba  # noqa: F401
    except ImportError as error:
        raise UsageError(f"a fast run needs numba ({error}): {_INSTALL}") from None


def why_not_compiled() -> str | None:
    """Return why a fast run must go the plain way on this machine, or None if it need not."""
    if not has_numba():
        return "numba is not installed"
    import numba

    return "NUMBA_DISABLE_JIT is set" if getattr(numba.config, "DISABLE_JIT", 0) else None


def hint(scenario: Scenario) -> str | None:
    """Return the advice to use --fast, if the run is long."""
    if scenario.steps < _LONG:
        return None
    first = "" if has_numba() else f", after {_INSTALL}"
    return f"This run is long: --in-process --fast takes it through compiled code{first}."
