"""What a group of workers costs, and how quickly it mends itself.

Share: 100 plants of three meters, a topic each. The CPU time of the busier of two workers, over
that of a lone one: at a scan a second with each plant on its own beat, and then in a burst.

State: the bytes that the state topic takes in, beside the first release on the same input at the
same time. Four SMN plants send five scans a second each, for two minutes in all.

Takeover: the same plants at 200 scans a second each, on two workers, of which one is killed. The
time until each of its plants has published again, and the part of that which is replay.
"""

import json
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from benchmarks import bus
from benchmarks.harness import Figure, show
from benchmarks.release import RELEASE, release_environment
from rdr_sim.benchmarks import plant_path
from rdr_stream import load_plant
from rdr_stream.transports.kafka.settings import KafkaSettings
from tests.support.processes import Daemon, wait_until
from tests.support.site import PROMPT, Scans, Site, by_tag, simulated

PLANTS, PACED_SCANS, BURST_SCANS = 100, 20, 500
SESSION_TIMEOUT = KafkaSettings.model_fields["session_timeout"].default

Timetable = list[tuple[float, bytes]]


def run() -> Iterator[Figure]:
    yield from _share()
    yield _state()
    yield from _takeover()


def _timetable(streams: dict[str, Scans], period: float, at_once: int = 1) -> Timetable:
    requests = (
        ((first + n / len(streams)) * period, _request(topic, scans[first : first + at_once]))
        for n, (topic, scans) in enumerate(streams.items())
        for first in range(0, len(scans), at_once)
    )
    return sorted(requests, key=lambda request: request[0])


def _request(topic: str, scans: Scans) -> bytes:
    return bus.produce_request(topic, by_tag(scans), time.time(), partitions=1)


def _play(site: Site, timetable: Timetable) -> None:
    with bus.feeder(site) as send:
        began = time.monotonic()
        for due, request in timetable:
            time.sleep(max(began + due - time.monotonic(), 0))
            send(request)


def _settled(stack: ExitStack, site: Site, count: int, plants: int, **env: str) -> list[Any]:
    workers = [stack.enter_context(bus.WarmDaemon(site.settings, env=env)) for _ in range(count)]

    def is_shared_out() -> bool:
        own = [each.metric("rdr_plants") for each in workers]
        return sum(own) == plants and min(own) > 0

    wait_until(is_shared_out)
    return workers


def _share() -> Iterator[Figure]:
    one, two = _cpu_of(1), _cpu_of(2)
    for kind, alone, busier in zip(("a scan a second", "a burst"), one, two, strict=True):
        name = (
            f"{PLANTS} plants on a topic each, {kind}: CPU of one of two workers over a lone one's"
        )
        yield Figure(
            name, busier / alone, at_most=0.6, detail=f"{busier:.2f} against {alone:.2f} s"
        )


def _cpu_of(count: int) -> list[float]:
    with bus.new_site(1) as site, ExitStack() as stack:
        streams = {}
        for n in range(PLANTS):
            plant = site.add_header(f"unit-{n}", PROMPT)
            topic = site.add_source(plant.name, 1, f'plants = ["{plant.name}"]')
            streams[topic] = simulated(plant, 2 + PACED_SCANS + BURST_SCANS, n)
        workers, spent, sent = _settled(stack, site, count, PLANTS), [], 0
        for scans, period, at_once in ((2, 0, 1), (PACED_SCANS, 1, 1), (BURST_SCANS, 0, 100)):
            part = {topic: own[sent : sent + scans] for topic, own in streams.items()}
            timetable, sent = _timetable(part, period, at_once), sent + scans
            before = [each.cpu_seconds() for each in workers]
            _play(site, timetable)
            bus.wait_committed(site, workers[0], 3 * PLANTS * sent)
            spent.append(
                max(each.cpu_seconds() - at for each, at in zip(workers, before, strict=True))
            )
    return spent[1:]


def _four_plants(site: Site, scans: int, keys: str) -> dict[str, Scans]:
    streams = {}
    for n in range(4):
        path = site.path_of(name := f"smn-{n}")
        path.write_text(plant_path("smn").read_text().replace('"smn"', f'"{name}"', 1))
        topic = site.add_source(name, 1, keys.format(name))
        streams[topic] = simulated(load_plant(path), scans, n)
    return streams


class _Released(Daemon):
    def _launch(self, arguments: list[str], env: dict[str, str]) -> Any:
        with self._log.open("ab") as log:
            command = [sys.executable, "-P", "-c", "from rdr_stream.cli import main; main()"]
            return subprocess.Popen([*command, *arguments], env=env, stderr=log)


def _state() -> Figure:
    with bus.new_site(1) as site, ExitStack() as stack:
        streams = _four_plants(site, 620, 'plant = "{}"')
        groups = site.group, f"{site.group}.old"
        env = release_environment() | {"RDR_KAFKA__GROUP": groups[1], "RDR_HTTP__PORT": "0"}
        daemons = [bus.WarmDaemon(site.settings), _Released(site.settings, env=env)]
        for daemon in daemons:
            stack.enter_context(daemon).wait_ready()
        # The first scans wait for the compiler, and that is no traffic to compare.
        _play(site, _timetable({topic: own[:20] for topic, own in streams.items()}, 0))
        for daemon in daemons:
            daemon.wait_for(lambda daemon=daemon: daemon.metric("rdr_scans_total") >= 4 * 18)
        before = [site.kafka.stored_bytes(f"{group}.state") for group in groups]
        _play(site, _timetable({topic: own[20:] for topic, own in streams.items()}, 0.2))
        after = [site.kafka.stored_bytes(f"{group}.state") for group in groups]
    ours, theirs = (
        (end - start) / (600 * 4 * 28) for start, end in zip(before, after, strict=True)
    )
    detail = f"{ours:.0f} against {theirs:,.0f} bytes a reading"
    return Figure(f"State traffic over {RELEASE}'s", 100 * ours / theirs, "%", None, 5, detail)


def _takeover() -> Iterator[Figure]:
    with bus.new_site(1) as site, ExitStack() as stack:
        timetable = _timetable(_four_plants(site, 7000, 'plants = ["{}"]'), 1 / 200, at_once=4)
        timeout = f"{SESSION_TIMEOUT}s"
        doomed, heir = _settled(stack, site, 2, 4, RDR_KAFKA__SESSION_TIMEOUT=timeout)
        (feeding := threading.Thread(target=_play, args=(site, timetable))).start()
        time.sleep(15)
        doomed.kill()
        killed_at = time.time()
        feeding.join()
        (reader := site.kafka.reader(site.results)).poll()
        # A record is stamped when it is written, a few milliseconds before its commit.
        again: dict[str, float] = {}
        for record in reader.records:
            if record.timestamp / 1000 > killed_at + 0.5:
                again.setdefault(json.loads(record.value)["plant"], record.timestamp / 1000)
        assert len(again) == 4
        replay = max(map(float, re.findall(r"last commit in ([\d.]+) s", heir.log)), default=0.0)
    late = max(again.values()) - killed_at - SESSION_TIMEOUT
    yield Figure("From a kill to the next results, beyond the session timeout", late, "s", None, 5)
    yield Figure("Replay in a takeover", replay, "s", at_most=10)


if __name__ == "__main__":
    show(run())
