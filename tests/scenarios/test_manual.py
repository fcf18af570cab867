"""The worked example of docs/tables.md."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "tables.md"


def test_the_example_prints_what_the_page_shows(cli):
    *files, shown = re.findall(r"```\w+\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[:4]
    for name, text in zip(("converters.csv", "solar.csv", "roof.toml"), files, strict=True):
        Path(name).write_text(text, encoding="utf-8")
    result = cli("check", "roof.toml")
    assert (result.code, result.err) == (0, "")
    assert shown in result.out
