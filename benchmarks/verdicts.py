"""Verdicts on random grids, against a long simulation that shares no code with them.

python -m benchmarks.verdicts [CASES] [FIRST SEED] [--boosts]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import tempfile
import time
from collections import Counter
from itertools import count, islice
from pathlib import Path

from tests.passigrid.verdicts.long_simulation import simulator
from tests.passigrid.verdicts.random_grids import family

SCRIPTS = 25  # for each grid


def main(cases: int = 2000, first: int = 0, boosts: bool = False) -> int:
    pairs, wrong, grids = Counter[tuple[str, str]](), 0, set()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate = simulator(folder)
        every = (
            (seed, number, case)
            for seed in count(first)
            for number, case in enumerate(family(seed, range(SCRIPTS), simulate, folder, boosts))
        )
        for seed, number, case in islice(every, cases):
            pairs[case.design, case.run] += 1
            grids.add(seed)
            wrong += bool(case.disagreements)
            for text in case.disagreements:
                print(f"grid {seed}, script {number}: {text}", flush=True)
    print(f"\n{'design':<20}{'run':<20}cases")
    for (design, run), number in pairs.most_common():
        print(f"{design:<20}{run:<20}{number:>5}")
    refused, seconds = max(grids) + 1 - first - len(grids), time.process_time()
    print(f"\n{wrong} of {cases} cases disagree, on {len(grids)} grids, in {seconds:.0f} s of CPU.")
    print(f"{refused} more grids were not certified, and left out.")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(*map(int, filter(str.isdigit, sys.argv[1:])), boosts="--boosts" in sys.argv))
