"""A worker pays only for its own plants, where topics or keys say whose a message is."""

import json

import pytest
from msgspec.structs import replace
from pydantic import ValidationError

from rdr_sim.benchmarks import find_plant
from rdr_stream import Reconciler
from rdr_stream.daemon.routes import Routes
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.formats.messages.native import NativeDecoder
from rdr_stream.transports.base import shard_of
from tests.support.forked import ForkedDaemon
from tests.support.loop import UnevenBus, running
from tests.support.processes import wait_until
from tests.support.site import PROMPT, by_tag, header, simulated, unbroken


def test_two_workers_each_read_only_their_own_topics(site):
    plants = [site.add_header(f"unit-{n}", PROMPT) for n in range(4)]
    topics = [site.add_source(each.name, 2, f'plants = ["{each.name}"]') for each in plants]
    scans = [simulated(plant, 10, n) for n, plant in enumerate(plants)]
    results, letters = site.kafka.reader(site.results), site.kafka.reader(site.dead_letters)

    def read_by(daemon):
        page = daemon.get("/metrics")[1]
        return {topic for topic in topics if f'lag_messages{{topic="{topic}"}}' in page}

    with ForkedDaemon(site.settings) as one, ForkedDaemon(site.settings) as other:
        wait_until(lambda: len(read_by(one)) == len(read_by(other)) == 2)
        assert read_by(one).isdisjoint(read_by(other))
        for topic, own in zip(topics, scans, strict=True):
            unnamed = [[replace(each, plant=None) for each in scan] for scan in own]
            site.kafka.send(topic, [("k", b"junk"), *by_tag(unnamed)])
        wait_until(lambda: len(results.poll()) >= 40)
        assert (one.stop(), other.stop()) == (0, 0)
    pairs = zip(plants, scans, strict=True)
    assert results.by_key() == {plant.name: unbroken(plant, own) for plant, own in pairs}
    assert sorted(json.loads(each)["topic"] for each in letters.poll()) == topics
    offsets = site.kafka.group_offsets(site.group)
    assert [offsets[topic, 0] + offsets[topic, 1] for topic in topics] == 4 * [31]


def test_a_worker_without_plants_runs_each_kind_once_and_publishes_nothing(monkeypatch):
    """Otherwise a standby would begin to compile the solvers when its neighbour dies."""
    plants = [*map(find_plant, ("smn", "hen", "cstr")), header("a"), header("b")]
    bus, flushed, flush = UnevenBus(), [], Reconciler.flush_block
    bus.shards = lambda: (3, frozenset())
    monkeypatch.setattr(Reconciler, "flush_block", lambda e: flushed.append(flush(e)) or flush(e))
    with running(bus, plants) as run:
        run.wait_for(run.worker.is_ready)
    assert sorted(each[-1].plant for each in flushed) == ["b", "cstr", "hen"]
    assert not bus.outputs and not any(bus.records.values())


def test_with_keys_each_message_is_decoded_by_one_worker(monkeypatch):
    plants = [header(name, PROMPT) for name in ("a", "b/1", "g", "f")]
    assert len({shard_of(plant.name, 3) for plant in plants}) == 3
    scans, bus, decoded = [simulated(plant, 5) for plant in plants], UnevenBus(2), []
    messages = [(key, b"junk") for key in ("a", "b/1/F1", "g/", "f", "nobody")]
    messages += [each for own in scans for each in by_tag(own)]
    bus.send(messages)
    decode = NativeDecoder.decode
    monkeypatch.setattr(NativeDecoder, "decode", lambda *own: decoded.append(1) or decode(*own))
    for shard in range(3):
        bus.shards = lambda shard=shard: (3, frozenset([shard]))
        wanted = len(bus.published()) + 5 * sum(shard_of(p.name, 3) == shard for p in plants)
        with running(bus, plants, {"sources": [{"topic": "in", "keyed_by_plant": True}]}) as run:
            run.wait_for(lambda wanted=wanted: len(bus.published()) >= wanted)
            run.wait_for(lambda: run.metric("rdr_consumer_lag_messages", topic="in") == 0)
    assert len(decoded) == len(messages)
    assert len(bus.published("rdr.dead-letters")) == 5
    for plant, own in zip(plants, scans, strict=True):
        assert bus.published(key=plant.name) == unbroken(plant, own)


def test_a_reading_of_a_plant_that_its_source_does_not_list_is_counted_and_explained(caplog):
    plants, bus = [header("a", PROMPT), header("b", PROMPT)], UnevenBus()
    bus.send(by_tag(simulated(plants[1], 2) + simulated(plants[0], 2)))
    with running(bus, plants, {"sources": [{"topic": "in", "plants": ["a"]}]}) as run:
        run.wait_for(lambda: len(bus.published()) >= 2)
    assert {output.key for output in bus.outputs} == {"a"}
    assert run.metric("rdr_unrouted_readings_total") == 6
    assert 'plant "b", which does not fit that source\'s plants' in caplog.text


def test_a_sources_plant_confines_it_only_if_its_messages_cannot_name_another():
    sources = [{"topic": form, "format": form, "plant": "a"} for form in ("rdr", "kepware")]
    routes = Routes(LoopSettings(sources=sources), ["a", "b"], 12)
    assert routes.logs_of("b", ["rdr:0", "kepware:0"]) == ["rdr:0"]
    assert routes.foreign_topics([shard_of("b", 12)]) == {"kepware"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"plant": "a", "plants": ["b"]}, "not among plants"),
        ({"format": "sparkplug", "keyed_by_plant": True}, "remove keyed_by_plant"),
    ],
)
def test_settings_that_contradict_each_other(keys, words):
    with pytest.raises(ValidationError, match=words):
        LoopSettings(sources=[{"topic": "in", **keys}])
