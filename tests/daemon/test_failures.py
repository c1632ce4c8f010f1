"""What the run loop does when the bus, a plant or a snapshot fails."""

import json
import random
import time
from itertools import chain

import pytest
from msgspec.structs import replace

from rdr_stream import Reconciler
from rdr_stream.daemon import session, worker
from rdr_stream.daemon.jobs import merge, resume, trail
from rdr_stream.daemon.jobs.checkpoint import plant_record_name
from rdr_stream.daemon.jobs.resume import Orders
from rdr_stream.daemon.reading import intake
from rdr_stream.errors import InputError
from rdr_stream.transports.base import BusError, TooLarge, shard_of
from tests.support import gateways
from tests.support.loop import UnevenBus, running
from tests.support.site import PROMPT, by_tag, header, simulated, unbroken


@pytest.fixture
def hasty(monkeypatch):
    """A commit for every scan, and no pause after a failure."""
    for module, name in (
        (intake, "_ROUND"),
        (intake, "_LEAST_SHARE"),
        (session, "_LONGEST_COMMIT_GAP"),
        (worker, "_LONGEST_RETRY"),
        (merge, "SETTLE"),
    ):
        monkeypatch.setattr(module, name, 0.0)


class Pair:
    """Two plants on one bus."""

    def __init__(self, scans, partitions=1):
        self.bus = UnevenBus(partitions, most=30)
        self.plants = [header("good", PROMPT), header("odd", PROMPT)]
        self._scans = [simulated(plant, scans, n) for n, plant in enumerate(self.plants)]

    def send(self, first=0, last=None):
        parts = (scans[first:last] for scans in self._scans)
        self.bus.send(by_tag(chain(*zip(*parts, strict=True))))

    def count(self, name):
        return len(self.bus.published(key=name))

    def check(self):
        for plant, scans in zip(self.plants, self._scans, strict=True):
            assert self.bus.published(key=plant.name) == unbroken(plant, scans)


def fail_at_random(bus, seed):
    """Fail some commits before they take effect, and some after."""
    rng = random.Random(seed)

    def maybe_fail(*_):
        if rng.random() < 0.1:
            raise BusError("No answer.")

    bus.before_commit = bus.after_commit = maybe_fail


@pytest.mark.parametrize("seed", range(2))
def test_failed_commits_neither_lose_nor_repeat(hasty, seed):
    pair = Pair(80, partitions=4)
    pair.send(0, 40)
    pair.bus.send([("k", b"junk")] * 3)
    pair.send(40)
    fail_at_random(pair.bus, seed)
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: len(pair.bus.published()) >= 160)
    pair.check()
    assert len(pair.bus.published("rdr.dead-letters")) == 3
    assert run.metric("rdr_commit_failures_total") > 5


def test_sparkplug_aliases_outlive_a_restart(hasty):
    plant, bus = header(text=PROMPT), UnevenBus(most=5)
    scans = simulated(plant, 60)
    sent = chain(*(gateways.GATEWAYS["sparkplug"][0](s, n == 0) for n, s in enumerate(scans)))
    bus.send(sent)
    fail_at_random(bus, 0)
    with running(bus, [plant], {"sources": [{"topic": "in", "format": "sparkplug"}]}) as run:
        run.wait_for(lambda: len(bus.published()) >= 60)
    assert bus.published() == unbroken(plant, scans)


def test_sparkplug_aliases_outlive_a_restart_with_start_latest():
    plant, bus, write = header(text=PROMPT), UnevenBus(), gateways.GATEWAYS["sparkplug"][0]
    scans, settings = simulated(plant, 4), {"sources": [{"topic": "in", "format": "sparkplug"}]}
    for n, scan in enumerate(scans):
        with running(bus, [plant], settings, orders=Orders(skip_backlog=True)) as run:
            run.wait_for(run.worker.is_ready)
            bus.send(write(scan, n == 0))
            run.wait_for(lambda n=n: len(bus.outputs) > n)
    assert bus.published() == unbroken(plant, scans)


def test_with_the_bus_away_it_is_unready_backs_off_and_recovers(caplog):
    pair = Pair(20)
    pair.send(0, 10)
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: len(pair.bus.published()) >= 20 and run.worker.is_ready())
        pair.bus.is_away = True
        pair.send(10)
        run.wait_for(lambda: caplog.text.count("The bus is away. Trying again.") >= 3)
        assert (run.worker.is_ready(), run.worker.is_healthy()) == (False, True)
        assert run.metric("rdr_ready") == 0
        pair.bus.is_away = False
        run.wait_for(lambda: len(pair.bus.published()) >= 40 and run.worker.is_ready())
    pair.check()
    first, _, third = [each.created for each in caplog.records if "away" in each.message][:3]
    assert third - first >= 0.7 * (0.2 + 0.4)


@pytest.mark.parametrize("restart", [False, True])
def test_a_slow_plant_holds_up_no_other_and_loses_nothing(monkeypatch, caplog, restart):
    monkeypatch.setattr(intake, "MOST_WAITING", 150)
    monkeypatch.setattr(intake, "_ROUND", 0.02)
    monkeypatch.setattr(merge, "SETTLE", 0.0)
    pair, push = Pair(200, partitions=2), Reconciler.push_block

    def slow_push(engine, readings):
        results = push(engine, readings)
        time.sleep(0.025 * len(results) * (engine.plant.name == "odd" and is_slow))
        return results

    monkeypatch.setattr(Reconciler, "push_block", slow_push)
    is_slow = True
    pair.send()
    caplog.set_level("INFO")
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: pair.count("good") >= 200)
        keys = "".join(out.key[0] for out in pair.bus.outputs if out.topic == "rdr.results")
        assert keys.rstrip("o").count("o") < 125
        assert 'Plant "odd" is behind' in caplog.text
        if not restart:
            is_slow = False
            run.wait_for(lambda: 'Plant "odd" has caught up' in caplog.text)
    is_slow = False
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: pair.count("odd") >= 200)
    pair.check()


def test_a_plant_whose_engine_raises_stops_no_other(monkeypatch, caplog):
    pair, push = Pair(20), Reconciler.push_block

    def failing_push(engine, reading):
        return 1 / 0 if engine.plant.name == "odd" else push(engine, reading)

    monkeypatch.setattr(Reconciler, "push_block", failing_push)
    pair.send()
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: pair.count("good") >= 20 and "ZeroDivisionError" in caplog.text)
    assert (run.metric("rdr_plant_up", plant="odd"), run.metric("rdr_plant_up", plant="good")) == (
        0,
        1,
    )


def test_an_error_in_a_block_costs_only_the_reading_that_brings_it(monkeypatch):
    plant, bus, push = header(text=PROMPT), UnevenBus(), Reconciler.push_block
    scans = simulated(plant, 60)

    def failing_push(engine, readings):
        return 1 / 0 if 666 in readings.values else push(engine, readings)

    monkeypatch.setattr(Reconciler, "push_block", failing_push)
    bus.send(by_tag([*scans[:40], [replace(scans[40][0], value=666.0)], *scans[40:]]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 60)
    assert bus.published() == unbroken(plant, scans)
    assert run.metric("rdr_plant_failures_total", plant="header") == 1


@pytest.mark.parametrize("cause", ["too large", "no snapshot"])
def test_a_halted_plant_catches_up_after_a_reload(monkeypatch, caplog, cause):
    pair, snapshot = Pair(30), Reconciler.snapshot
    is_broken = False

    def refuse(commits):
        if is_broken and any(out.key == "odd" for commit in commits for out in commit.outputs):
            raise TooLarge("Too large.", "odd")

    def failing_snapshot(engine):
        return 1 / 0 if is_broken and engine.plant.name == "odd" else snapshot(engine)

    if cause == "too large":
        pair.bus.before_commit = refuse
    else:
        monkeypatch.setattr(Reconciler, "snapshot", failing_snapshot)
        monkeypatch.setattr(trail, "LONGEST", -1)
    pair.send(0, 10)
    with running(pair.bus, pair.plants, read_plants=lambda: (pair.plants, True)) as run:
        run.wait_for(lambda: len(pair.bus.published()) >= 20)
        is_broken = True
        pair.send(10)
        run.wait_for(lambda: pair.count("good") >= 30 and 'Plant "odd" is halted' in caplog.text)
        run.wait_for(lambda: run.metric("rdr_plant_up", plant="odd") == 0)
        assert pair.count("odd") == 10
        is_broken = False
        run.worker.reload()
        run.wait_for(lambda: pair.count("odd") >= 30)
    pair.check()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda stored: stored[:-9] + b"x" * 9, "is damaged"),
        (lambda stored: stored[:3], "is damaged"),
        (lambda stored: stored[:4] + b"\0\x63" + stored[6:], "has format 99"),
    ],
)
def test_an_unreadable_snapshot_is_kept_until_the_operator_discards_it(caplog, spoil, words):
    pair = Pair(20)
    pair.send(0, 10)
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: len(pair.bus.published()) >= 20)
    records, name = pair.bus.records[shard_of("odd", 3)], plant_record_name("odd")
    spoilt = records[name] = spoil(records[name])
    pair.send(10)

    with pytest.raises(InputError, match=words), running(pair.bus, pair.plants[1:]) as run:
        run.wait_for(lambda: False)
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: pair.count("good") >= 20)
    assert words in caplog.text
    assert "--discard-snapshot 'odd'" in caplog.text
    assert (records[name], pair.count("odd")) == (spoilt, 10)

    with running(pair.bus, pair.plants, orders=Orders(discard=["odd", "good"])) as run:
        run.wait_for(lambda: pair.count("odd") >= 20)
    assert [json.loads(each)["seq"] for each in pair.bus.published(key="odd")] == 2 * [*range(10)]
    assert pair.count("good") == 20


def test_a_plant_whose_clock_ran_far_ahead_can_be_started_afresh():
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 5)
    lead = time.time() + 30 * 86_400 - scans[0][0].time
    bus.send(by_tag([replace(each, time=each.time + lead) for each in scan] for scan in scans))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 5)
    bus.send(by_tag(scans))
    refusal = pytest.raises(InputError, match=r"more than max_ahead.*--discard-snapshot 'header'")
    with refusal, running(bus, [plant], orders=Orders(max_ahead=3600)) as run:
        run.wait_for(lambda: False)
    with running(bus, [plant], orders=Orders(discard=["header"], max_ahead=3600)) as run:
        run.wait_for(lambda: len(bus.published()) >= 10)
    assert bus.published()[5:] == unbroken(plant, scans)


def test_a_state_topic_whose_partitions_were_changed_is_refused():
    pair = Pair(3)
    pair.send()
    with running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: len(pair.bus.published()) >= 6)
    pair.bus.records[3] = {}
    refusal = pytest.raises(InputError, match="has 4 partitions, but had 3")
    with refusal, running(pair.bus, pair.plants) as run:
        run.wait_for(lambda: False)


def test_start_latest_skips_the_backlog_on_the_first_run_only():
    pair = Pair(20)
    pair.send(0, 10)
    with running(pair.bus, pair.plants, orders=Orders(skip_backlog=True)) as run:
        run.wait_for(run.worker.is_ready)
    pair.send(10)
    with running(pair.bus, pair.plants, orders=Orders(skip_backlog=True)) as run:
        run.wait_for(lambda: len(pair.bus.published()) >= 20)
    times = [json.loads(each)["time"] for each in pair.bus.published(key="good")]
    assert times == [f"2025-01-01T00:00:{second}Z" for second in range(10, 20)]


def test_a_plant_added_by_a_reload_works_off_the_backlog():
    pair = Pair(20, partitions=3)
    pair.send(0, 10)
    with running(pair.bus, pair.plants[:1], read_plants=lambda: (pair.plants, True)) as run:
        run.wait_for(lambda: pair.count("good") >= 10)
        run.worker.reload()
        pair.send(10)
        run.wait_for(lambda: len(pair.bus.published()) >= 40)
    pair.check()


@pytest.mark.parametrize("shards", [1, 12])
@pytest.mark.parametrize("is_new", [False, True])
def test_a_plant_that_is_added_or_put_back_loses_nothing_and_holds_up_no_other(
    monkeypatch, shards, is_new
):
    monkeypatch.setattr(resume, "_FAR_BEHIND", 20)
    pair = Pair(30)
    bus, sent = pair.bus, 0
    bus.records = {shard: {} for shard in range(shards)}
    for plants in (pair.plants[: 1 if is_new else 2], pair.plants[:1]):
        pair.send(sent, sent := sent + 10)
        with running(bus, plants) as run:
            run.wait_for(lambda at=sent, last=plants[-1].name: pair.count(last) >= at)
    assert bus.released == {"in:0": len(bus.logs["in:0"])}

    bus.withheld = len(bus.logs["in:0"])
    pair.send(sent)
    with running(bus, pair.plants) as run:
        run.wait_for(lambda: pair.count("good") >= 30)
        bus.withheld = 0
        run.wait_for(lambda: pair.count("odd") >= 30)
    pair.check()
