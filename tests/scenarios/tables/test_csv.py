"""CSV tables as spreadsheets save them."""

import pytest

import passigrid

DGUS = """id,resistance,inductance,capacitance,load_current
north,0.003,0.000092,0.000075,5
2,0.0015,0.000102,0.00005,
"""
LINES = "from,to,resistance\nnorth,2,1.75\n"
WITH_UNITS = """ID,Resistance (mOhm),Inductance [µH],capacitance_uF, Load Current / A
north,3,92,75,5
2,1.5,102,0.05 mF,
"""
EUROPEAN = DGUS.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def read(dgus=DGUS, lines=LINES, options=""):
        for name, content in (("dgus.csv", dgus), ("lines.csv", lines)):
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        (tmp_path / "grid.toml").write_text(
            "format = 1\nsample_time = 1e-5\nsteps = 10\n"
            "[defaults.dgu]\nsource_voltage = 2000\nreference = 50\nload_current = 2\n"
            f'[tables]\ndgu = "dgus.csv"\nline = "lines.csv"\n{options}'
        )
        return passigrid.load(tmp_path / "grid.toml").to_dict()

    return read


def test_a_clean_table(load):
    data = load()
    found = [(d["id"], d["resistance"], d["inductance"], d["load_current"]) for d in data["dgu"]]
    assert found == [("north", 3e-3, 92e-6, 5), ("2", 1.5e-3, 102e-6, 2)]
    assert (data["line"][0]["between"], data["line"][0]["resistance"]) == (["north", "2"], 1.75)


SAME = {
    "bom": DGUS.encode("utf-8-sig"),
    "utf-16 with tabs": DGUS.replace(",", "\t").encode("utf-16"),
    "crlf": DGUS.replace("\n", "\r\n"),
    "cr": DGUS.replace("\n", "\r"),
    "units": WITH_UNITS,
    "capitals": WITH_UNITS.replace("Inductance [µH]", "Inductance [µH]".upper()),
    "windows-1252": WITH_UNITS.encode("cp1252"),
    "decimal commas": EUROPEAN,
    "excel's hint": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "title and empty rows": "Converters, site 4,,,\n\n,,,,\n" + DGUS.replace("\n", "\n,,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in DGUS.splitlines()),
    "notes": DGUS.replace("load_current", "load_current,Notes").replace(",5", ',5,"new, 1.000,5"'),
}


@pytest.mark.parametrize("form", SAME)
def test_a_saved_table_gives_the_same_result(load, form):
    assert load(SAME[form]) == load()


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        (
            "from;to;resistance\nnorth;2;1,750\n",
            "row 2: the ',' in '1,750' may mark decimals or thousands",
        ),
        ("from;to;resistance\nnorth;2;1.750\n", "may mark decimals or thousands"),
        ("from;to;resistance\nnorth;2;1,5\nnorth;2;2.5\n", "decimal mark is ambiguous"),
        ("from,to,resistance\nnorth,2,1,75\n", "row 2: '75' stands under no header"),
        ("from,to,resistance,inductance\nnorth,2,1,75,\n", "row 2: has 5 cells"),
        (
            "from,to,resistence\nnorth,2,1\n",
            "unknown column 'resistence' .did you mean 'resistance'",
        ),
        ("from,to,resistance,Resistance\nnorth,2,1,2\n", "appears twice"),
        ("from,to,resistance (mH)\nnorth,2,1\n", "row 2: resistance: '1 mH' is an inductance"),
        ("from,to,resistance (m?)\nnorth,2,1\n", "Ω was probably lost"),
        ("from,to,resistance\nnorth,2,#REF!\n", "not a number"),
        ("from,to,resistance\n#REF!,2,1\n", "not an id"),
        (
            "from,to,resistance\nnorht,2,1\n",
            "row 2: between: there is no unit 'norht' .did you mean 'north'",
        ),
        ('from,to,resistance,notes\nnorth,2,1,"open\nnorth,2,1,x\n', "not a CSV table"),
        ("north,2,1\n", "found no header row"),
        ("FROM,TO,RESISTANCE (MΩ)\nnorth,2,50\n", "M may be milli or mega"),
        ("from,to,resistance\nnorth,2,50 MOHM\n", "is ambiguous"),
    ],
    ids=range(16),
)
def test_a_doubtful_table_names_the_cause(load, lines, reason):
    with pytest.raises(passigrid.ScenarioError, match=f"lines.csv: .*{reason}"):
        load(lines=lines)


def test_a_row_of_totals_is_not_taken_for_a_unit(load):
    with pytest.raises(passigrid.ScenarioError, match="row 4: 'Total' looks like a row of totals"):
        load(DGUS + "Total,0.0045,0.000194,0.000125,7\n")


def test_options_settle_what_a_file_leaves_open(load):
    def resistance(lines, options):
        return load(EUROPEAN, lines, options)["line"][0]["resistance"]

    assert resistance("from;to;resistance\nnorth;2;1,750\n", 'decimal = ","') == 1.75
    assert resistance("from;to;resistance\nnorth;2;1.750,5\n", 'decimal = ","') == 1750.5
    greek = "from;to;resistance (mΩ)\nnorth;2;50\n".encode("cp1253")
    assert resistance(greek, 'encoding = "cp1253"') == 0.05
