"""The whole daemon on Kafka, beside a loop that only consumes and parses.

Rate: the SMN with outliers and a bias, a reading a message, keyed by tag over six partitions, as a
backlog on Kafka. The daemon is its own process, with diagnosis, transactions, snapshots, metrics
and the live page on. The peer is a kafka-python consumer with the same fetch sizes and garbage
collection that calls json.loads on each message. Each takes the best of three turns, by the clock
and by CPU time over all its threads. The daemon's results must equal those of one engine fed in
order.

Delay: the same stream, sent every 5 ms at half the daemon's rate, from the sending of a scan's last
reading to the arrival of its result at a read_committed consumer. The broker, the feeder and that
consumer share the machine with the daemon.

Idle: the CPU time of a daemon with twelve plants and no input, over 15 s.
"""

import json
import threading
import time
from collections.abc import Iterator

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from benchmarks import bus
from benchmarks.harness import Figure, show
from rdr_sim.benchmarks import find_plant
from rdr_stream.daemon.service import calm_the_collector
from tests.support.site import Scans, Site, by_tag, simulated, unbroken

SCANS, TURNS, TICK, PACED_SECONDS = 8000, 3, 0.005, 10


def run() -> Iterator[Figure]:
    plant = find_plant("smn")
    scans = simulated(plant, SCANS)
    messages, expected = by_tag(scans), unbroken(plant, scans)
    calm_the_collector()
    ours, theirs = [], []
    for _ in range(TURNS):
        with bus.new_site() as site:
            site.add_benchmark("smn")
            bus.fill(site, messages)
            theirs.append(_bare_loop(site, len(messages)))
            effort = bus.work_off(site, len(messages))
        assert effort.results["smn"][: SCANS - 2] == expected[:-2]
        ours.append((effort.wall, effort.cpu))
    rates, bare = len(messages) / np.min(ours, axis=0), len(messages) / np.min(theirs, axis=0)
    for clock, rate, peer in zip(("second", "CPU second"), rates, bare, strict=True):
        detail = f"{rate:,.0f} against {peer:,.0f}"
        yield Figure(
            f"Daemon over a bare loop, readings a {clock}", rate / peer, "x", 0.8, None, detail
        )

    scans_a_second = rates[0] / 2 / len(plant.sensors)
    count = min(round(PACED_SECONDS * scans_a_second), SCANS)
    delays = _delays(scans[:count], scans_a_second, expected)
    for name, share in (("median", 50), ("99th percentile", 99)):
        detail = f"at {rates[0] / 2:,.0f} readings a second"
        delay = 1000 * np.percentile(delays, share)
        yield Figure(f"Delay to a committed result, {name}", delay, "ms", detail=detail)
    yield Figure("Idle daemon", _idle_percent(), "% of a core", at_most=5)


def _consumer(site: Site, topic: str, partitions: int) -> KafkaConsumer:
    consumer = KafkaConsumer(
        bootstrap_servers=site.kafka.address,
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        enable_auto_commit=False,
        metrics_enabled=False,
        fetch_max_bytes=8 * 2**20,
        max_poll_records=4000,
    )
    consumer.assign([TopicPartition(topic, n) for n in range(partitions)])
    return consumer


def _bare_loop(site: Site, messages: int) -> tuple[float, float]:
    consumer = _consumer(site, site.readings, bus.PARTITIONS)
    wall, cpu = time.perf_counter(), time.process_time()
    while messages:
        for records in consumer.poll(1000).values():
            messages -= len(records)
            for record in records:
                json.loads(record.value)
    spent = time.perf_counter() - wall, time.process_time() - cpu
    consumer.close()
    return spent


def _delays(scans: Scans, scans_a_second: float, expected: list[bytes]) -> list[float]:
    ticks: dict[int, Scans] = {}
    for n, scan in enumerate(scans):
        ticks.setdefault(int(n / scans_a_second / TICK), []).append(scan)
    sent_at: list[float] = []
    with bus.new_site() as site, bus.feeder(site) as send:
        site.add_benchmark("smn")
        now = time.time()
        requests = {
            tick: bus.produce_request(site.readings, by_tag(own), now + tick * TICK)
            for tick, own in ticks.items()
        }

        def feed() -> None:
            start = time.perf_counter()
            for tick, request in requests.items():
                time.sleep(max(start + tick * TICK - time.perf_counter(), 0))
                sent_at.extend([time.perf_counter()] * len(ticks[tick]))
                send(request)

        with bus.WarmDaemon(site.settings) as daemon:
            daemon.wait_ready()
            consumer, delays = _consumer(site, site.results, 1), []
            threading.Thread(target=feed, daemon=True).start()
            while len(delays) < len(scans):
                assert daemon.process.poll() is None, daemon.log
                time.sleep(0.002)
                for records in consumer.poll().values():
                    for record in records:
                        assert record.value == expected[len(delays)]
                        delays.append(time.perf_counter() - sent_at[len(delays)])
            consumer.close()
    return delays[:-2]


def _idle_percent(seconds: float = 15.0) -> float:
    with bus.new_site() as site:
        for n in range(12):
            site.send(simulated(site.add_header(f"unit-{n}"), 20))
        with bus.WarmDaemon(site.settings) as daemon:
            daemon.wait_for(lambda: daemon.metric("rdr_scans_total") == 12 * 20)
            before = daemon.cpu_seconds()
            time.sleep(seconds)
            return 100 * (daemon.cpu_seconds() - before) / seconds


if __name__ == "__main__":
    show(run())
