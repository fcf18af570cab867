"""Verdicts on random grids, against a long simulation that shares no code with them.

python -m benchmarks.verdicts [--cases N] [--first SEED] [--kind KIND] [--keep DIR]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import json
import sys
import tempfile
import time
from collections import Counter
from itertools import count, islice
from pathlib import Path

from tests.passigrid.verdicts.long_simulation import simulator
from tests.passigrid.verdicts.random_grids import KINDS, family

SCRIPTS = 10  # for each grid


def compare(kind: str, cases: int, first: int, keep: Path | None) -> int:
    """Print each disagreement and a table of the verdicts. Returns how many cases disagree."""
    pairs, survivals = Counter[tuple[str, str]](), Counter[bool]()
    wrong, grids, began = 0, set(), time.process_time()
    first += 100 * KINDS.index(kind)  # so that each kind has grids of its own
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate = simulator(folder)
        every = (
            (seed, number, case)
            for seed in count(first)
            for number, case in enumerate(family(seed, range(SCRIPTS), simulate, folder, kind))
        )
        for seed, number, case in islice(every, cases):
            pairs[case.design, case.run] += 1
            survivals.update(case.survivals)
            grids.add(seed)
            wrong += bool(case.disagreements)
            for text in case.disagreements:
                print(f"{kind}, grid {seed}, script {number}: {text}", flush=True)
            if keep and case.disagreements:
                keep.mkdir(parents=True, exist_ok=True)
                saved = keep / f"{kind.replace(' ', '-')}-{seed}-{number}.json"
                saved.write_text(json.dumps(case.data))

    print(f"\n{kind}\n{'design':<20}{'run':<20}cases")
    for (design, run), number in pairs.most_common():
        print(f"{design:<20}{run:<20}{number:>5}")
    print(f"Of {survivals.total()} contingencies, {survivals[True]} survive.")
    seconds = time.process_time() - began
    print(f"{wrong} of {cases} cases disagree, on {len(grids)} grids, in {seconds:.0f} s of CPU.")
    print(f"{max(grids) + 1 - first - len(grids)} more grids were left out.\n", flush=True)
    return wrong


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200, help="of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first grid's seed")
    parser.add_argument("--kind", choices=KINDS, action="append", help="all by default")
    parser.add_argument("--keep", type=Path, help="a folder for the scenarios that disagree")
    options = parser.parse_args()
    kinds = options.kind or KINDS
    return bool(sum(compare(kind, options.cases, options.first, options.keep) for kind in kinds))


if __name__ == "__main__":
    sys.exit(main())
