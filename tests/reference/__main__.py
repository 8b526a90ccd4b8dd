"""Compares the extension with the model at length, and prints what was compared."""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

from harness import Cluster
from reference import races
from reference.histories import KEYED, LARGE, MIRRORED, QUICK, SMALL, Size
from reference.runner import SETTINGS
from reference.shrink import DISAGREED, SECONDS, compare
from reference.steps import Disagreement

# In place of a size, a number stands for that many races in one world.
RACES = 40
# Small worlds vary the rules, mirrored ones pile changes on one another, and large ones fill the cache.
ROUND: list[Size | int] = [
    *[replace(SMALL, steps=1200)] * 6,
    *[replace(MIRRORED, steps=1500)] * 2,
    *[replace(LARGE, rows=8000, steps=1500)] * 2,
    *[replace(KEYED, steps=1500)] * 2,
    *[RACES] * 12,
]


def one(history: tuple[int, Size | int], shrink_seconds: float) -> Counter[str] | str:
    """The counts, or the report of a disagreement."""
    seed, size = history
    with Cluster(settings=SETTINGS) as cluster:
        try:
            if isinstance(size, int):
                return races.compare(cluster, seed, size)
            return compare(cluster, seed, size, shrink_seconds)
        except Disagreement as disagreement:
            return str(disagreement)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m reference", description=__doc__)
    parser.add_argument("--decisions", type=int, default=10_000_000, help="make at least this many")
    parser.add_argument("--seed", type=int, default=1000, help="of the first history")
    parser.add_argument("--jobs", type=int, default=2, help="histories to run at once")
    parser.add_argument("--quick", action="store_true", help="run only the histories of `make test`")
    parser.add_argument("--shrink", type=float, default=SECONDS, metavar="SECONDS", help="for a disagreement")
    options = parser.parse_args()

    totals: Counter[str] = Counter()
    started = time.monotonic()
    with ProcessPoolExecutor(options.jobs) as pool:
        while not totals or (not options.quick and totals["row decisions"] < options.decisions):
            histories = list(enumerate(ROUND, options.seed + totals["histories"]))
            if options.quick:
                histories = [*QUICK, *races.QUICK_RACES]
            each = pool.map if options.jobs > 1 else map
            results = each(partial(one, shrink_seconds=options.shrink), histories)
            for (seed, _), result in zip(histories, results, strict=True):
                if isinstance(result, str):
                    print(result, flush=True)
                    pool.shutdown(cancel_futures=True)
                    return DISAGREED
                totals += result + Counter(histories=1)
                print(f"seed {seed} agrees: {totals['row decisions']:,} row decisions so far", flush=True)

    print()
    for name, count in sorted(totals.items()):
        print(f"{count:>12,}  {name}")
    print(f"\nNo disagreement. It took {time.monotonic() - started:.0f} s.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
