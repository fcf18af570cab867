from types import SimpleNamespace

import pytest

from scenarios import loader

DEFAULTS = """[defaults.dgu]
resistance = 0.2
inductance = 0.0018
capacitance = 0.0022
source_voltage = 100
reference = 48
"""


@pytest.fixture
def read(tmp_path):
    """Load tables, given as CSV text or as a file's name. With no table of DGUs, there are two."""

    def load(dgu=None, line=None, options=""):
        text = f"format = 1\nsample_time = 5e-5\nsteps = 10\n{DEFAULTS}"
        text += "[[dgu]]\nid = 1\n[[dgu]]\nid = 2\n[tables]\n" if dgu is None else "[tables]\n"
        for kind, table in (("dgu", dgu), ("line", line)):
            if table is not None and "\n" in table:
                (tmp_path / f"{kind}.csv").write_text(table, encoding="utf-8")
                table = f"{kind}.csv"
            text += f'{kind} = "{table}"\n' * (table is not None)
        path, warnings = tmp_path / "grid.toml", []
        path.write_text(text + options, encoding="utf-8")
        scenario = loader.load(path, warnings)
        return SimpleNamespace(
            scenario=scenario, dgu=scenario.dgu, line=scenario.line, warnings=warnings, path=path
        )

    return load
