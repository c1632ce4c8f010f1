"""From a snapshot and its trail, any worker goes on as if nothing had happened."""

import dataclasses
import json
from copy import deepcopy

import pytest
from msgspec.structs import replace

from rdr_sim.benchmarks import find_plant
from rdr_stream.daemon import session
from rdr_stream.daemon.jobs.checkpoint import plant_record_name, trail_record_name
from rdr_stream.errors import InputError
from rdr_stream.transports.base import shard_of
from tests.support.loop import UnevenBus, running
from tests.support.site import HEADER, PROMPT, by_tag, header, simulated, unbroken


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(session, "_SHORTEST_COMMIT_GAP", 0.0)


def live(bus, plant, scans, until=None):
    """Send a scan at a time. Return the bus as a kill after the last commit would leave it."""
    with running(bus, [plant]) as run:
        for scan in scans:
            count = len(bus.published())
            bus.send(by_tag([scan]))
            if until is None:
                run.wait_for(lambda count=count: len(bus.published()) > count)
        run.wait_for(until or (lambda: True))
        left = UnevenBus()
        left.logs, left.outputs, left.records = deepcopy((bus.logs, bus.outputs, bus.records))
    return left


def test_a_scan_costs_under_a_twentieth_of_a_snapshot():
    plant, bus, sizes = find_plant("smn"), UnevenBus(), []
    plant = dataclasses.replace(plant, period=None)
    bus.before_commit = lambda commits: sizes.extend(
        len(record) for commit in commits for record in commit.records.values()
    )
    live(bus, plant, simulated(plant, 120))
    snapshot = len(bus.records[shard_of("smn", 3)][plant_record_name("smn")])
    assert sum(sizes) < 120 * snapshot / 20


def test_a_replay_needs_no_input_publishes_nothing_and_counts_nothing():
    plant = header(text=PROMPT)
    scans = simulated(plant, 40)
    scans[12][1] = replace(scans[12][1], quality="bad")
    bus = live(UnevenBus(), plant, scans[:25])
    assert trail_record_name("header", 20) in bus.records[shard_of("header", 3)]
    bus.oldest["in:0"] = len(bus.logs["in:0"])
    bus.send(by_tag(scans[25:]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 40)
    assert bus.published() == unbroken(plant, scans)
    assert run.metric("rdr_readings_total", plant="header", outcome="accepted") == 3 * 15


def test_what_silence_closed_is_not_published_again():
    plant = header(text=HEADER.replace('grace = "500ms"', 'grace = "0s"\nstale_after = "2s"'))
    scans, whole = simulated(plant, 12), UnevenBus()
    broken = live(whole, plant, scans[:4], until=lambda: len(whole.published()) >= 5)
    for bus in (whole, broken):
        bus.send(by_tag(scans[8:]))
        with running(bus, [plant]) as run:
            run.wait_for(lambda bus=bus: len(bus.published()) >= 8)
    assert json.loads(whole.published()[4])["status"] == "stale"
    assert broken.published()[:8] == whole.published()[:8]


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("[scan]", '[scan]\nperiod = "5s"'),
        lambda text: text.replace("F1 = {{ sigma = 2.0 }}\n", ""),
    ],
)
def test_seq_goes_on_if_the_plant_is_edited_after_a_kill(edit):
    before, after = header(text=PROMPT), header(text=edit(PROMPT))
    scans = simulated(before, 45)
    bus = live(UnevenBus(), before, scans[:20])
    bus.send(by_tag(scans[20:]))
    with running(bus, [after]) as run:
        run.wait_for(lambda: len(bus.published()) >= 24)
    results = [json.loads(each) for each in bus.published()]
    assert [each["seq"] for each in results] == [*range(len(results))]
    assert results[-1]["variables"]["F2"]["value"] == pytest.approx(60, rel=0.2)


def test_a_dear_trail_ends_in_a_snapshot(monkeypatch):
    monkeypatch.setattr(session, "LONGEST_REPLAY", 0.0)
    monkeypatch.setattr(session, "_SHOW_POSITIONS_EVERY", 0.0)
    plant, bus, names = header(text=PROMPT), UnevenBus(), []
    bus.before_commit = lambda commits: names.extend(n for each in commits for n in each.records)
    live(bus, plant, simulated(plant, 20))
    assert names.count(plant_record_name("header")) > 5


def test_a_damaged_trail_is_refused_like_a_damaged_snapshot():
    plant = header(text=PROMPT)
    bus = live(UnevenBus(), plant, simulated(plant, 6))
    bus.records[shard_of("header", 3)][trail_record_name("header", 2)] += b"x"
    with pytest.raises(InputError, match="damaged"), running(bus, [plant]) as run:
        run.wait_for(lambda: False)


def test_a_new_owner_reads_little_again_however_seldom_the_clock_saves_marks(monkeypatch):
    """While it passes over what the plants already have, it publishes nothing."""
    for name in ("_SHOW_POSITIONS_EVERY", "_SAVE_MARKS_EVERY"):
        monkeypatch.setattr(session, name, 1e6)
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 60)
    with running(bus, [plant]) as run:
        for count, scan in enumerate(scans[:-1], 1):
            bus.send((key, payload.ljust(50_000)) for key, payload in by_tag([scan]))
            run.wait_for(lambda count=count: len(bus.published()) == count)
        left = UnevenBus()
        left.logs, left.outputs, left.records = deepcopy((bus.logs, bus.outputs, bus.records))
    asked, read = [], left.read
    left.read = lambda positions, timeout: asked.append(positions["in:0"]) or read(positions, 0)
    left.send(by_tag(scans[-1:]))
    with running(left, [plant]) as run:
        run.wait_for(lambda: len(left.published()) >= 60)
    assert left.published() == unbroken(plant, scans)
    assert sum(len(each.payload) for each in left.logs["in:0"][max(asked[0], 0) :]) < 2.5e6
