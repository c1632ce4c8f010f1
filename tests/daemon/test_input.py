"""Routing, merging and bad input, in the run loop."""

import json
import time
from itertools import chain

import pytest
from msgspec.structs import replace

from rdr_stream import Reading
from rdr_stream.daemon.reading import intake
from rdr_stream.formats.messages.base import MAX_MESSAGE_BYTES
from rdr_stream.formats.messages.encoders import encode_reading, encode_readings
from tests.support.loop import UnevenBus, running
from tests.support.site import HEADER, PROMPT, by_tag, header, simulated, unbroken


def unnamed(scans):
    return [[replace(reading, plant=None) for reading in scan] for scan in scans]


def test_bad_input_is_counted_and_changes_no_result():
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 30)
    now = scans[10][0].time + 0.5
    unreadable = [b"\xff\x00", b"{", b"[" * 100_000, b"", b" " * (MAX_MESSAGE_BYTES + 1), b"[1]"]
    useless = [
        Reading("nobody", now, 1.0),
        Reading("F1", now, float("nan")),
        Reading("F1", now, 1e300),
        Reading("F2", time.time() + 1e9, 60.0),
        Reading("F1", now, 100.0, plant="elsewhere"),
    ]
    bus.send(by_tag(scans[:11]))
    bus.send(("bad", payload) for payload in (*unreadable, *map(encode_reading, useless)))
    bus.send(by_tag(scans[10:]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 30)
    assert bus.published() == unbroken(plant, scans)
    letters = [json.loads(letter) for letter in bus.published("rdr.dead-letters")]
    assert [letter["size"] for letter in letters] == list(map(len, unreadable))
    assert "larger than the limit" in letters[4]["reason"]
    assert run.metric("rdr_dead_letters_total") == len(unreadable)
    assert run.metric("rdr_unrouted_readings_total") == 1
    for outcome, count in {"unknown_tag": 1, "invalid": 2, "future": 1, "duplicate": 3}.items():
        assert run.metric("rdr_readings_total", plant="header", outcome=outcome) == count


def test_the_good_entries_of_a_spoilt_batch_are_used():
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 5)
    bus.send(("k", encode_readings(scan)[:-1] + b',{"tag":7}]') for scan in scans)
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 5)
    assert bus.published() == unbroken(plant, scans)
    assert len(bus.published("rdr.dead-letters")) == 5


def test_a_message_of_many_readings_gives_what_they_give_one_by_one():
    plants, bus = [header("a", PROMPT), header("b", PROMPT)], UnevenBus()
    scans = [simulated(plant, 24, n) for n, plant in enumerate(plants)]
    a, b = ([[*chain(*own[at : at + 4])] for at in range(0, 24, 4)] for own in scans)
    unknown, far = replace(a[1][0], tag="nobody"), replace(a[2][0], time=time.time() + 1e9)
    messages = [a[0], [*a[1], unknown], [far, *a[2]], a[3] + b[0], b[1], a[4], a[5]]
    for part, count in ((messages[:5], 24), (messages[5:], 32)):
        bus.send(("k", encode_readings(each)) for each in part)
        with running(bus, plants) as run:
            run.wait_for(lambda count=count: len(bus.published()) >= count)
        refused = (
            run.metric("rdr_readings_total", plant="a", outcome=outcome)
            for outcome in ("unknown_tag", "future")
        )
        assert [*refused] == [count == 24] * 2
    assert bus.published(key="a") == unbroken(plants[0], scans[0])
    assert bus.published(key="b") == unbroken(plants[1], scans[1][:8])


def test_a_reading_that_names_no_plant_goes_to_each_plant_with_its_tag():
    plants = [header("a", PROMPT), header("b", PROMPT), header("c", PROMPT.replace("F", "G"))]
    shared, own = unnamed(simulated(plants[0], 8)), unnamed(simulated(plants[2], 8, seed=1))
    bus = UnevenBus()
    bus.send(by_tag(shared + own))
    with running(bus, plants) as run:
        run.wait_for(lambda: len(bus.published()) >= 24)
    for plant, scans in zip(plants, (shared, shared, own), strict=True):
        assert bus.published(key=plant.name) == unbroken(plant, scans)


def test_the_rest_of_a_sites_tags_are_counted_and_do_not_fill_the_log(caplog):
    bus = UnevenBus()
    bus.send(by_tag([[Reading(f"other-{n}", 1e9, 1.0) for n in range(50)]]))
    with running(bus, [header("a"), header("b")]) as run:
        run.wait_for(lambda: run.metric("rdr_unrouted_readings_total") == 50)
    assert caplog.text.count("in no plant file") == caplog.text.count('tag "other-0"') == 1


def test_a_source_may_name_the_plant():
    plants, bus = [header("a", PROMPT), header("b", PROMPT)], UnevenBus()
    bus.send(by_tag(unnamed(simulated(plants[0], 8))))
    with running(bus, plants, {"sources": [{"topic": "in", "plant": "b"}]}) as run:
        run.wait_for(lambda: len(bus.published()) >= 8)
    assert {output.key for output in bus.outputs} == {"b"}


def test_flat_layout_and_events():
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 120)
    bus.send(by_tag(scans))
    with running(bus, [plant], {"output": {"layout": "flat"}}) as run:
        run.wait_for(lambda: len(bus.published()) >= 360)
    results = [json.loads(result) for result in unbroken(plant, scans)]
    flat = [json.loads(payload)["value"] for payload in bus.published(key="header/F2")]
    assert flat == [result["variables"]["F2"]["value"] for result in results]
    events = [json.loads(payload) for payload in bus.published("rdr.events", "header")]
    assert events == [event for result in results for event in result["events"]] != []


@pytest.mark.parametrize(("seed", "room"), [(0, 200_000), (1, 200_000), (2, 600)])
def test_a_backlog_gives_the_same_results_however_it_is_fetched(seed, room, monkeypatch):
    monkeypatch.setattr(intake, "MOST_WAITING", room)
    plants, bus = [header(name) for name in "abc"], UnevenBus(6, seed, most=40)
    scans = [simulated(plant, 200, n) for n, plant in enumerate(plants)]
    # Plants that share a topic need not share a time.
    scans[1] = [[replace(each, time=each.time + 86_400) for each in scan] for scan in scans[1]]
    bus.send(by_tag(chain(*zip(*scans, strict=True))))
    with running(bus, plants) as run:
        run.wait_for(lambda: len(bus.published()) >= 3 * 198)
    for plant, own in zip(plants, scans, strict=True):
        assert bus.published(key=plant.name)[:198] == unbroken(plant, own)[:198]


@pytest.mark.parametrize("ahead", [30, 3600, 86_400 * 30])
def test_one_timestamp_in_the_future_does_not_hold_up_its_partition(ahead):
    plant, bus = header(), UnevenBus(6)
    scans = simulated(plant, 25)
    stray = replace(scans[5][0], time=scans[5][0].time + ahead)
    bus.send(by_tag([*scans[:6], [stray], *scans[6:]]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 23)
    assert bus.published()[:23] == unbroken(plant, scans)[:23]
    assert run.metric("rdr_readings_total", plant="header", outcome="late") == 0


def test_silence_closes_the_last_scans_and_then_says_stale_once():
    plant = header(text=HEADER.replace('grace = "500ms"', 'grace = "0s"\nstale_after = "2s"'))
    bus, scans = UnevenBus(3), simulated(plant, 5)
    bus.send(by_tag(scans))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 6)
    assert bus.published()[:5] == unbroken(plant, scans)
    assert [json.loads(result)["status"] for result in bus.published()[5:]] == ["stale"]


def test_offsets_that_retention_has_passed_are_reported(caplog):
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 30)
    bus.send(by_tag(scans[:10]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 10)
    bus.send(by_tag(scans[10:]))
    bus.oldest["in:0"] = 3 * 15
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 25)
    assert bus.published() == unbroken(plant, scans[:10] + scans[15:])
    assert run.metric("rdr_offsets_lost_total") == 15
    assert 'deleted 15 offsets of "in:0"' in caplog.text


def test_a_topic_made_anew_is_read_from_its_start(caplog):
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 25)
    bus.send(by_tag(scans[:20]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 20)
    bus.logs["in:0"] = []
    bus.send(by_tag(scans[20:]))
    with running(bus, [plant]) as run:
        run.wait_for(lambda: len(bus.published()) >= 25)
    assert bus.published() == unbroken(plant, scans)
    assert "shorter than it was" in caplog.text
