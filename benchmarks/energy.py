"""How the CPU time of `study energy` grows with the rows of a profile, for a site of ten units.

The profile is laid out as PVWatts writes it, with seeded weather. Further columns have the other
arrays and the load.
"""

import argparse
import datetime
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import passigrid
from benchmarks.tools import machine, print_table

ARRAYS = 3
PEAK = 3600  # W, of each array
TITLES = "Month,Day,Hour,Minute,Beam Irradiance (W/m2),DC Array Output (W),AC System Output (W)"
FURTHER_TITLES = "solar1 available_power (W),solar2 available_power (W),site load_power (W)"


def pvwatts(path: Path, rows: int, minutes: int) -> None:
    """Write so many rows, which are so many minutes apart, from 1 January on."""
    rng = np.random.default_rng(0)
    hours = np.arange(rows) * minutes / 60
    summer = -np.cos(2 * np.pi * (hours + 240) / 8760)
    height = np.maximum(0.3 * summer - np.cos(2 * np.pi * hours / 24), 0) / 1.3
    weather = rng.uniform(0.25, 1, 366)[(hours // 24).astype(int)] if rows * minutes > 1440 else 1.5
    sun = PEAK * height * weather * rng.uniform(0.85, 1, rows)
    load = (1500 + 700 * np.exp(-(((hours % 24 - 19) / 3) ** 2))) * rng.uniform(0.9, 1.1, rows)
    lines = ['"DC System Size (kW)","3.6"', "", f"{TITLES},{FURTHER_TITLES}"]
    for hour, power, demand in zip(hours, sun, load, strict=True):
        now = datetime.datetime(2001, 1, 1) + datetime.timedelta(minutes=round(60 * hour))
        date = f"{now.month},{now.day},{now.hour},{now.minute}"
        further = f"{0.9 * power:.1f},{0.8 * power:.1f},{demand:.0f}"
        lines.append(f"{date},{power / 4:.0f},{power:.1f},{0.96 * power:.1f},{further}")
    path.write_text("\n".join(lines) + "\n")


def site(profile: Path) -> passigrid.Network:
    """Return three arrays, five unlike batteries and two rectifiers of the bundled site's kinds."""
    keys = passigrid.load("off-grid-48v").to_dict()
    solar, large, small, rectifier = keys["dgu"]
    del solar["available_power"]
    dgus: list[dict[str, Any]] = [solar | {"id": f"solar{k}"} for k in range(ARRAYS)]
    for k, unit in enumerate((large, large, large, small, small)):
        battery = unit["battery"] | {"capacity": unit["battery"]["capacity"] * (0.8 + 0.1 * k)}
        dgus.append(unit | {"id": f"battery{k}", "battery": battery})
    dgus += [rectifier | {"id": f"rectifier{k}", "reference": 51.5 - k} for k in range(2)]
    (bus,) = keys["bus"]
    lines = [keys["line"][0] | {"between": [unit["id"], "site"]} for unit in dgus]
    del bus["load_power"]
    columns = {title: title for title in FURTHER_TITLES.split(",")}
    columns["DC Array Output"] = "solar0 available_power"
    return passigrid.build(
        **{key: keys[key] for key in ("format", "sample_time", "plant", "design", "require")},
        dgu=dgus,
        bus=[bus],
        line=lines,
        tables={"profile": str(profile), "columns": {"profile": columns | {"*": "skip"}}},
    )


def measure(profile: Path) -> list[Any]:
    """Return the table's cells. The time includes reading the file and designing the units."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # that a run could not hold the whole profile
        result = passigrid.studies.energy(site(profile))
    seconds = time.process_time() - start
    given = result["delivered"] + result["generated"]
    taken = result["absorbed"] + result["served"] + result["losses"]
    points, combinations = len(result["series"]["time"]), len(result["combinations"])
    return [
        f"{points:,}",
        combinations,
        result["verdict"],
        f"{abs(taken / given - 1):.0e}",
        seconds,
    ]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    profiles = {
        "a day of minutes": (1440, 1),
        "a quarter of hours": (2190, 60),
        "a year of hours": (8760, 60),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (count, minutes) in profiles.items():
            pvwatts(path := Path(folder) / "pvwatts.csv", count, minutes)
            *cells, seconds = measure(path)
            rows.append(
                [name, f"{count:,}", *cells, f"{seconds:.1f} s", f"{1e3 * seconds / count:.1f}"]
            )
    print(f"{machine()}\n")
    header = ["profile", "rows", "points", "combinations", "verdict", "imbalance", "CPU time"]
    print_table([*header, "ms a row"], rows)


if __name__ == "__main__":
    main()
