"""The table itself."""

import re
from itertools import permutations
from pathlib import Path

import pytest

from coordinator.verdict import TABLE, decide, exit_status, finding

FAILURES = ("no-operating-point", "unstable", "collapsed", "oscillating")


def test_the_manual_has_the_same_rows():
    page = (Path(__file__).parents[3] / "docs/verdicts.md").read_text("utf-8")
    rows = re.findall(r"^\| `([a-z-]+)` \| (\d) \| (\w+) \|", page, re.MULTILINE)
    listed = [(word, int(status), stable == "false") for word, status, stable in rows]
    assert listed == [(word, row.status, row.refutes) for word, row in TABLE.items()]


@pytest.mark.parametrize("radius", [None, 0.5])
def test_no_other_finding_hides_a_failure(radius):
    for words in permutations(TABLE, 2):
        if set(words) & set(FAILURES):
            result = decide([finding(word, "") for word in words], radius)
            assert (result["stable"], exit_status(result["verdict"], ran=True)) == (False, 1)


def test_nothing_is_stable_without_a_radius():
    for findings in ([], [finding("limited", "")], [finding("unchecked", "")]):
        result = decide(findings, None)
        assert (result["verdict"], result["stable"]) == ("unchecked", None)
    assert decide([finding("unchecked", "")], 0.5)["stable"] is None
