"""The daemon's memory over five million readings, with unknown tags and garbage among them.

The SMN streams through Kafka, a reading a message over six partitions, with outliers and a
fault in every part. With each scan comes one nuisance, in turn: a tag or a plant never seen
before, garbage, NaN, a late reading, or one from the future. The feeder sends a part and waits for
its commit. The resident size is read after each part, without the mapped files, which the kernel
loads and drops as it likes. The figure is the growth of its median from the second fifth of the run
to the last.
"""

import json
import random
import statistics
from collections.abc import Iterator

from msgspec.structs import replace

from benchmarks import bus
from benchmarks.harness import Figure, show
from rdr_stream import Reading
from tests.support.site import by_tag, simulated

PARTS, SCANS_A_PART = 90, 2000


def run() -> Iterator[Figure]:
    rng, sent, sizes = random.Random(0), 0, []
    with bus.new_site() as site:
        plant = site.add_benchmark("smn")
        with bus.WarmDaemon(site.settings) as daemon:
            for part in range(PARTS):
                messages, shift = [], part * SCANS_A_PART
                for n, scan in enumerate(simulated(plant, SCANS_A_PART, part)):
                    readings = [replace(each, time=each.time + shift) for each in scan]
                    messages += [*by_tag([readings]), _nuisance(n, readings[0], rng)]
                bus.fill(site, messages)
                sent += len(messages)
                bus.wait_committed(site, daemon, sent)
                sizes.append(daemon.megabytes("RssAnon"))
            daemon.wait_for(lambda: daemon.metric("rdr_scans_total") >= PARTS * SCANS_A_PART)
            accepted = daemon.metric("rdr_readings_total", outcome="accepted")
            letters = daemon.metric("rdr_dead_letters_total")
    early, late = (statistics.median(sizes[k * PARTS // 5 :][: PARTS // 5]) for k in (1, 4))
    tenths = " ".join(f"{size:.0f}" for size in sizes[PARTS // 10 - 1 :: PARTS // 10])
    detail = f"after each tenth: {tenths} MB; {letters:,.0f} dead letters"
    yield Figure(f"Memory growth over {sent:,} messages", late - early, "MB", None, 5, detail)
    missing = PARTS * SCANS_A_PART * len(plant.sensors) - accepted
    yield Figure("Good readings not accepted", missing, "readings", at_least=0, at_most=0)


def _nuisance(n: int, model: Reading, rng: random.Random) -> tuple[str, bytes]:
    name = rng.randbytes(12).hex()
    changes = (
        {"tag": name},
        {"plant": name},
        {"value": "NaN", "time": model.time + 0.5},
        {"time": model.time - 3600.5},
        {"time": model.time + 1e7},
        None,
    )[n % 6]
    if changes is None:
        return name, rng.randbytes(rng.randint(1, 400))
    fields = {"tag": model.tag, "time": model.time, "value": 1.0, "plant": model.plant}
    return f"{model.plant}/{model.tag}", json.dumps(fields | changes).encode()


if __name__ == "__main__":
    show(run())
