"""A thousand small plants in one worker, beside one plant that gets all their readings.

Each plant has three meters on one node, with diagnosis on, and 80 scans in which a bias comes and
goes. The lone plant lives through those thousand stories in turn. The readings lie on Kafka, one
a message, keyed by tag over six partitions, with the plants' scans interleaved as a site would send
them. The cost is the daemon's CPU time from its first read to its last commit, transactions and
snapshots included. Memory is its peak resident size. Every plant must give all its results, and the
first plants' must equal those of one engine fed in order.
"""

from collections.abc import Iterator
from itertools import chain

from msgspec.structs import replace

from benchmarks import bus
from benchmarks.harness import Figure, show
from tests.support.site import Scans, by_tag, header, simulated, unbroken

PLANTS, SCANS = 1000, 80


def run() -> Iterator[Figure]:
    one, many = _work(1), _work(PLANTS)
    each = [f"{1e6 * effort.cpu / (3 * PLANTS * SCANS):.0f} us" for effort in (many, one)]
    name = f"{PLANTS:,} plants in one worker"
    detail = " against ".join(each)
    yield Figure(
        f"{name}, cost a reading over one plant's", many.cpu / one.cpu, "x", None, 1.5, detail
    )
    yield Figure(f"{name}, memory", many.peak_megabytes, "MB", at_most=1000)


def _work(plants: int) -> bus.Effort:
    model, scans = header(), PLANTS * SCANS // plants
    stories = [simulated(model, SCANS, seed) for seed in range(20)]
    streams: dict[str, Scans] = {f"unit-{n}": [] for n in range(plants)}
    for n in range(PLANTS):
        name, shift = f"unit-{n % plants}", n // plants * SCANS * (model.period or 1.0)
        streams[name] += [
            [replace(r, plant=name, time=r.time + shift) for r in scan] for scan in stories[n % 20]
        ]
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
