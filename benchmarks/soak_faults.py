"""200 faults of three workers and three brokers, and 50 kills at the steps of a commit.

What Kafka's own console consumer reads of the results, the events and the dead letters must equal
an undisturbed run's, byte for byte. tests/support/storm.py and kills.py have the methods.
"""

import random
import tempfile
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

from benchmarks.harness import Figure, show
from tests.support.kafka import Cluster, Kafka
from tests.support.kills import run_with_kills
from tests.support.storm import BROKER_FAULTS, RESTART, WORKER_FAULTS, Storm

KILLS = 50


def run() -> Iterator[Figure]:
    on_workers, on_brokers = 61 * [*WORKER_FAULTS], 3 * [*BROKER_FAULTS] + 2 * [RESTART]
    for faults in (on_workers, on_brokers):
        random.Random(0).shuffle(faults)
    with tempfile.TemporaryDirectory(prefix="rdr-soak-") as name:
        folder = Path(name)
        with Kafka(folder, own=Cluster(folder, 3)) as kafka:
            storm = Storm(folder / "storm", kafka, seconds=3600)
            storm.run(on_workers, on_brokers)
            seen, calm = storm.published(), storm.undisturbed()
        assert calm.results == storm.of_one_engine()
        print(", ".join(f"{fault}: {count}" for fault, count in storm.done.items()))
        for kind, wanted in vars(calm).items():
            own = getattr(seen, kind)
            pairs = [(own.get(key, []), wanted.get(key, [])) for key in own | wanted]
            yield _wrong(f"{storm.done.total()} faults", kind, pairs)
        with Kafka(folder) as kafka:
            published, expected = run_with_kills(folder / "kills", kafka, KILLS, seed=50)
        for kind, wanted in vars(expected).items():
            yield _wrong(f"{KILLS} kills", kind, [(getattr(published, kind), wanted)])


def _wrong(after: str, kind: str, pairs: Sequence[tuple[list, list]]) -> Figure:
    wrong = sum(a != b for seen, wanted in pairs for a, b in zip_longest(seen, wanted))
    name = f"After {after}, {kind.replace('_', ' ')} lost, repeated or changed"
    detail = f"of {sum(len(wanted) for _, wanted in pairs):,}"
    return Figure(name, wrong, "messages", at_most=0, detail=detail)


if __name__ == "__main__":
    show(run())
