"""Random grids on which a proved margin is held against an independent model."""

import numpy as np

import passigrid
from tests.support.bus_grid import bus_grid
from tests.support.cases import battery_grid, log_uniform, ordinary_grid
from tests.support.parasitic_grid import Grid


def _design(data, rng):
    """A design whose buses, if it has any, draw up to a little more than is covered."""
    design = passigrid.design(passigrid.build(**data))
    coverage = data.get("bus") and design.certified and design.to_dict()["bus_power"]
    if not (coverage and coverage["headroom"]):
        return design
    factor = min(coverage["headroom"], 5) * rng.uniform(0.3, 1.1)
    buses = [bus | {"load_power": factor * bus["load_power"]} for bus in data["bus"]]
    return passigrid.design(passigrid.build(**data | {"bus": buses}))


def random_design(seed):
    """Bucks, boosts or loaded buses in turn. One in four has parasitics or shares current.

    Every third grid bounds its lines' L/R.
    """
    rng = np.random.default_rng(seed)
    data = (bus_grid, ordinary_grid, bus_grid, battery_grid)[seed % 4](rng).to_dict()
    data |= {"event": [], "steps": 10}
    if seed % 3 == 1:
        longest = max(line["inductance"] / line["resistance"] for line in data["line"])
        data["design"] = {"line_time_constant": 1.05 * longest}
    first, T = data["dgu"][0], data["sample_time"]
    extra = rng.choice(["nothing", "esr", "delay", "sharing"], p=[0.75, 0.1, 0.1, 0.05])
    if extra == "esr":
        first["esr"] = log_uniform(rng, 0.1, 2) * T / first["capacitance"]
    elif extra == "delay":
        first["extra_delay"] = rng.uniform(0.1, 0.9) * T
    elif extra == "sharing" and len(data["dgu"]) > 1:
        data["channel"] = [{"between": [unit["id"] for unit in data["dgu"][:2]]}]
    return _design(data, rng)


def compare(design):
    """The proved disk, the least one that is shown and that the model has, and the model's radius.

    The radius is the largest with the same error on the disk's edge at all inputs at once, and
    with the gain of every other unit up while the rest is down.
    """
    result = design.to_dict()
    if not result["proved_margin"]:
        return None
    disk = result["proved_margin"]["disk"]
    model = Grid(design.network.to_dict(), [unit.K for unit in design.units.values()])
    signs = (-1.0) ** np.arange(len(design.units))
    on_edge = [disk * np.exp(1j * angle) + 0 * signs for angle in np.linspace(0, np.pi, 7)]
    errors = [delta / (1 - delta / 2) for delta in [*on_edge, disk * signs, -disk * signs]]
    radii = [np.abs(np.linalg.eigvals(model.A + model.B * w @ model.C)).max() for w in errors]
    return {
        "proved": disk,
        "shown": min(unit["margins"]["disk"] for unit in result["units"].values()),
        "independent": float(model.disks().min()),
        "radius": float(max(radii)),
    }
