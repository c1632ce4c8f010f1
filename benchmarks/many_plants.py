"""A thousand small plants in one worker, beside one plant with as many readings.

Each plant has three meters on one node, with diagnosis on. The readings lie on noida-db, one a
message, keyed by tag over six partitions, with the plants' scans interleaved as a site would send
them. The cost is the daemon's CPU time from its first read to its last commit, transactions and
snapshots included. Memory is its peak resident size. Every plant must give all its results, and
the first plants' must equal those of one engine fed in order.
"""

from collections.abc import Iterator
from itertools import chain

from msgspec.structs import replace

from benchmarks import bus
from benchmarks.harness import Figure, show
from tests.support.site import by_tag, header, simulated, unbroken

PLANTS, SCANS = 1000, 80


def run() -> Iterator[Figure]:
    one, many = _work(1, PLANTS * SCANS), _work(PLANTS, SCANS)
    each = [f"{1e6 * effort.cpu / (3 * PLANTS * SCANS):.0f} us" for effort in (many, one)]
    name = f"{PLANTS:,} plants in one worker"
    detail = " against ".join(each)
    yield Figure(
        f"{name}, cost a reading over one plant's", many.cpu / one.cpu, "x", None, 1.5, detail
    )
    yield Figure(f"{name}, memory", many.peak_megabytes, "MB", at_most=1000)


def _work(plants: int, scans: int) -> bus.Effort:
    stories = [simulated(header(), scans, seed) for seed in range(min(plants, 20))]
    streams = {
        f"unit-{n}": [[replace(r, plant=f"unit-{n}") for r in scan] for scan in stories[n % 20]]
        for n in range(plants)
    }
    messages = by_tag(chain(*zip(*streams.values(), strict=True)))
    with bus.new_site() as site:
        models = [site.add_header(name) for name in streams]
        bus.fill(site, messages)
        effort = bus.work_off(site, len(messages))
    assert all(len(effort.results[name]) >= scans - 2 for name in streams)
    for plant in models[:20]:
        expected = unbroken(plant, streams[plant.name][:5000])[:-2]
        assert effort.results[plant.name][: len(expected)] == expected
    return effort


if __name__ == "__main__":
    show(run())
