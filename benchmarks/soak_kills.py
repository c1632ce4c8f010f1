"""Fifty SIGKILLs, at each step of the commit and at moments chosen by the clock.

What a read_committed consumer sees of the results, the events and the dead letters must be what an
unbroken run gives, and the results byte for byte. tests/support/kills.py has the method.
"""

import tempfile
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

from benchmarks.harness import Figure, show
from tests.support.kafka import Kafka
from tests.support.kills import run_with_kills

KILLS = 50


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, Kafka(Path(folder)) as kafka:
        seen, expected = run_with_kills(Path(folder), kafka, KILLS, seed=50)
    for kind, wanted in vars(expected).items():
        wrong = sum(a != b for a, b in zip_longest(getattr(seen, kind), wanted))
        name = f"After {KILLS} kills, {kind.replace('_', ' ')} lost, repeated or changed"
        yield Figure(name, wrong, "messages", at_most=0, detail=f"of {len(wanted):,}")


if __name__ == "__main__":
    show(run())
