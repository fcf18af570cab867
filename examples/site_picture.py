"""Draws the off-grid site's day, and beside it the loss of a battery at noon.

python examples/site_picture.py docs/images/site.png
"""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import passigrid
from passigrid.results.pages import styled
from passigrid.studies.quasi_static.figure import draw_energy

LOST = "battery-1"
BEFORE, AFTER = 50, 200  # samples around the loss


def loss_at_noon(site: passigrid.Network, day: dict[str, Any]) -> dict[str, Any]:
    """Run the loss, and return it in the form of the day's result."""
    noon = passigrid.studies.energy_at(site, "12:00")
    loss = {"step": BEFORE, "kind": "kill", "unit": LOST}
    run = passigrid.simulate(noon.replace(event=[loss], steps=BEFORE + AFTER))
    keys = noon.to_dict()
    power = {}
    for dgu in keys["dgu"]:
        current = run.current(dgu["id"])
        if battery := dgu.get("battery"):  # a boost's source carries the inductor's current
            source = np.interp(battery["charge"], *np.transpose(battery["voltage"]))
        else:
            source = dgu["source_voltage"] * run.inputs(dgu["id"])[:, 0]
        power[dgu["id"]] = source * current
    series = {
        "time": run.time - run.time[BEFORE],
        "power": power,
        "curtailed": {"solar": keys["dgu"][0]["available_power"] - power["solar"]},
        "load": {"site": np.full(len(run.time), keys["bus"][0]["load_power"])},
        "voltage": {name: run.voltage(name) for name in (*noon.ids, "site") if name != LOST},
    }
    return day | {"series": day["series"] | series, "clock": None, "duration": run.time[-1]}


def note(axes: Any, text: str, x: float, y: float) -> None:
    axes.text(x, y, text, ha="center", va="center", fontsize=8.5, color="#444444", style="italic")


def main(path: str) -> None:
    site = passigrid.load("off-grid-48v")
    day = passigrid.studies.energy(site)
    with styled():
        figure = Figure(figsize=(11, 5.8), layout="constrained")
        panels = [["power", "transient"], ["charge", "legend"], ["voltage", "swing"]]
        axes = figure.subplot_mosaic(panels, width_ratios=[2.3, 1], height_ratios=[2.5, 0.9, 1.25])
        draw_energy([axes["power"], axes["charge"], axes["voltage"]], day)
        draw_energy([axes["transient"], axes["swing"]], loss_at_noon(site, day))

        for name, like in (("power", "voltage"), ("charge", "voltage"), ("transient", "swing")):
            axes[name].sharex(axes[like])
            axes[name].tick_params(labelbottom=False)
        for name, like in (("transient", "power"), ("swing", "voltage")):
            axes[name].sharey(axes[like])
            axes[name].set_ylabel("")
            axes[name].axvline(0, color="#222222", linewidth=0.8, linestyle=":")
        handles, labels = axes["power"].get_legend_handles_labels()
        for one in axes.values():
            if legend := one.get_legend():
                legend.remove()
        axes["legend"].legend(handles, labels, loc="center", ncols=2, handlelength=1.4)
        axes["legend"].set_axis_off()

        axes["power"].set_title("A day off the grid, with no supervisor", weight="bold")
        axes["transient"].set_title(f"At noon, {LOST} is lost", weight="bold")
        axes["power"].axvline(12, color="#222222", linewidth=0.8, linestyle=":")
        axes["voltage"].set(xlabel="Time of day", ylabel="Bus voltage (V)")
        axes["swing"].set_xlabel("Time (ms)")
        note(axes["voltage"], "batteries empty:\nthe rectifier takes over", 6, 48.8)
        note(axes["voltage"], "batteries full:\nsolar curtails", 15.3, 53.4)
        note(axes["voltage"], "required", 22.9, 47)
        note(
            axes["transient"], "battery-2 goes to its limit,\nand solar curtails the rest", 4.2, -2
        )
        note(axes["power"], "charging", 6.9, -1)
        figure.align_ylabels()
        figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main(sys.argv[1])
