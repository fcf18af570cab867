"""One grid, written in many styles, reads back as the same numbers or is refused with the cause."""

import csv
import io
import random
import re
from decimal import Decimal

import openpyxl
import pytest

from passigrid import ScenarioError

DGUS = [
    ("0.2", "0.0018", "0.0022", "600", "380.75", "5"),
    ("0.0035", "0.000092", "0.000075", "1500", "380.5", "-1.25"),
    ("0.3", "0.002", "0.0019", "800", "380.25", "12"),
]
LINES = [(0, 1, "0.0575", "0.0000021"), (1, 2, "1.75", "0.00003")]
COLUMNS = {
    "dgu": {
        "resistance": (["R", "R_t", "Filter resistance", "resistance"], ["Ω", "Ohm"]),
        "inductance": (["L", "Lf", "Inductance L_t"], ["H"]),
        "capacitance": (["C", "C_out", "Capacitance"], ["F"]),
        "source_voltage": (["Vin", "V_s", "Input voltage"], ["V"]),
        "reference": (["Vref", "Reference voltage", "V*"], ["V"]),
        "load_current": (["I_L", "Load current", "Iload"], ["A"]),
    },
    "line": {
        "resistance": (["R", "R_ij", "Line resistance"], ["Ω", "ohms"]),
        "inductance": (["L_ij", "Inductance"], ["H"]),
    },
}
KEYS = {
    "dgu": [["id"], ["DGU"], ["Bus No."], ["Name"]],
    "line": [["from", "to"], ["From bus", "To bus"], ["fbus", "tbus"], ["Node 1", "Node 2"]],
}
IDS = [["1", "2", "3"], ["DGU 1", "DGU 2", "DGU 3"], ["Bus-1.2", "Süd", "母线 3"]]
PREFIXES = {"": 0, "m": -3, "u": -6, "µ": -6, "k": 3}


def table(rng, kind, ids, comma):
    """Its rows, and whether some prefix is only in a title or a comment."""
    keys = rng.choice(KEYS[kind])
    data = [(ids[i], *row) for i, row in enumerate(DGUS)]
    if kind == "line":
        data = [(ids[i], ids[j], *row) for i, j, *row in LINES]
    columns = [[key, "", *(row[i] for row in data)] for i, key in enumerate(keys)]
    asides, style = [], rng.choice(["header", "row", "cell", "spice", "mixed"])
    per_km = kind == "line" and rng.random() < 0.3
    if per_km:
        columns.append(["Length (m)", "", *["250"] * len(data)])
    for i, (titles, bases) in enumerate(COLUMNS[kind].values(), len(keys)):
        prefix, title, row = rng.choice(list(PREFIXES)), rng.choice(titles), ""
        unit = prefix + rng.choice(bases) + "/km" * per_km
        scaled = (
            Decimal(each[i]).scaleb(-PREFIXES[prefix]) * (4 if per_km else 1) for each in data
        )
        cells = [f"{each.normalize():f}".replace(".", "," if comma else ".") for each in scaled]
        where = rng.choice(["header", "row", "cell", "aside"]) if style == "mixed" else style
        if where == "header":
            title += rng.choice([" ({})", " [{}]", " / {}", " in {}", "_{}"]).format(unit)
        elif where == "row":
            row = rng.choice(["{}", "({})", "[{}]"]).format(unit)
        elif where == "aside" and prefix:
            asides.append(f"Note: {title} in {unit}")
        else:
            spice = where == "spice" and not per_km
            cells = [each + (prefix if spice else f" {unit}") for each in cells]
        columns.append([title, row, *cells])
    if rng.random() < 0.3:
        columns.append(["Remarks", "", *["as built; see drawing 4"] * len(data)])
    rng.shuffle(columns)
    if rng.random() < 0.3:
        columns.insert(0, ["", "", *map(str, range(len(data)))])
    header, units, *rows = map(list, zip(*columns, strict=True))
    rows = [*rng.sample([header, units], 2), *rows]
    for aside in asides:
        rows = [[aside], *rows] if rng.random() < 0.5 else [*rows, [f"# {aside}"]]
    return [["Table II: parameters"], []] * (rng.random() < 0.3) + rows, asides


def as_csv(rng, rows):
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t|"), lineterminator="\n").writerows(rows)
    return text.getvalue()


@pytest.mark.slow
def test_every_style_gives_the_same_grid(read, tmp_path):
    same = 0
    for seed in range(200):
        rng = random.Random(seed)
        ids, in_workbook = rng.choice(IDS), seed % 15 == 0
        comma = rng.random() < 0.3
        (dgus, one), (lines, other) = (table(rng, kind, ids, comma) for kind in COLUMNS)
        if in_workbook:
            book = openpyxl.Workbook()
            for rows in (dgus, lines):
                sheet = book.create_sheet()
                for row in rows:
                    sheet.append([float(c) if re.fullmatch(r"-?[\d.]+", c) else c for c in row])
            book.save(tmp_path / "grid.xlsx")
        tables = ["grid.xlsx"] * 2 if in_workbook else [as_csv(rng, dgus), as_csv(rng, lines)]
        try:
            found = read(*tables)
        except ScenarioError as error:
            # With a prefix left out, the numbers may be refused as impossible.
            quoted = one + other and all(aside in str(error) for aside in one + other)
            assert quoted or "may mark decimals or thousands" in str(error), seed
            continue
        assert bool(found.warnings) == bool(one + other), seed
        assert all(aside in "\n".join(found.warnings) for aside in one + other), seed
        if not found.warnings:
            numbers = [tuple(getattr(each, key) for key in COLUMNS["dgu"]) for each in found.dgu]
            assert numbers == [tuple(map(float, row)) for row in DGUS], seed
            assert [
                ({*map(found.scenario.label, each.between)}, each.resistance, each.inductance)
                for each in found.line
            ] == [({ids[i], ids[j]}, float(R), float(L)) for i, j, R, L in LINES], seed
            same += 1
    assert same > 130
