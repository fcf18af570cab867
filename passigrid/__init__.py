"""Passivity-based decentralized control of networks of coupled systems.

The names in `__all__`, and the functions of `passigrid.studies`, are the public API. They load on
first use, so that the command line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__all__ = [
    "Design",
    "Network",
    "Run",
    "RunError",
    "ScenarioError",
    "UnitDesign",
    "build",
    "design",
    "load",
    "open_run",
    "simulate",
]

if TYPE_CHECKING:
    from passigrid import studies as studies
    from passigrid.designs import Design, UnitDesign, design
    from passigrid.errors import RunError
    from passigrid.networks import Network, build, load
    from passigrid.runs import Run, open_run
    from passigrid.simulation import simulate
    from scenarios.errors import ScenarioError

_HOMES = {
    "passigrid.designs": ("Design", "UnitDesign", "design"),
    "passigrid.errors": ("RunError",),
    "passigrid.networks": ("Network", "build", "load"),
    "passigrid.runs": ("Run", "open_run"),
    "passigrid.simulation": ("simulate",),
    "scenarios.errors": ("ScenarioError",),
}


def __getattr__(name: str) -> Any:
    if name == "studies":
        return import_module("passigrid.studies")
    for module, names in _HOMES.items():
        if name in names:
            import_module("passigrid.support.siblings").require_ours()
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'passigrid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "studies", "__version__"]
