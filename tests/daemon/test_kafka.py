"""The daemon as a user runs it, on a broker."""

import json

from kafka import TopicPartition

from rdr_stream import Reconciler, load_plant
from rdr_stream.times import parse_time
from rdr_stream.transports.base import shard_of
from rdr_stream.transports.kafka.group import share_out
from tests.support.forked import ForkedDaemon, run_forked
from tests.support.processes import PATIENCE, Daemon, free_port
from tests.support.site import PROMPT, simulated, unbroken


def test_simulator_to_broker_to_daemon_equals_the_file_command(site):
    """Three plants share a topic: a linear, a nonlinear and a dynamic one."""
    kafka, expected, data = site.kafka, {}, site.folder / "readings.jsonl"
    target, sent = f"kafka://{kafka.address}/{site.readings}", kafka.reader(site.readings)
    for name, scans in {"smn": 150, "hen": 40, "cstr": 30}.items():
        site.add_benchmark(name)
        run_forked("rdr-sim", "replay", name, "--scans", scans, "--k", 10, "--fast", "--to", target)
        own = [line for line in sent.poll() if json.loads(line)["plant"] == name]
        own.sort(key=lambda line: parse_time(json.loads(line)["time"]))
        data.write_bytes(b"\n".join(own))
        results = run_forked("rdr-stream", "reconcile", site.path_of(name), data)
        expected[name] = results.splitlines()
        assert len(expected[name]) == scans
        assert json.loads(expected[name][-1])["status"] == "ok"
    kafka.send(site.readings, [("gateway", b"<xml/>")])

    reader = kafka.reader(site.results)
    with Daemon(site.settings, env={"RDR_LOG__FORMAT": "json"}) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 220)
        daemon.wait_for(lambda: daemon.metric("rdr_scans_total") == 220)
        daemon.wait_for(lambda: daemon.metric("rdr_consumer_lag_messages") == 0)
        assert daemon.stop() == 0
    assert reader.by_key() == expected
    (letter,) = map(json.loads, kafka.reader(site.dead_letters).poll())
    assert (letter["key"], letter["payload"]) == ("gateway", "<xml/>")
    assert [json.loads(line) for line in daemon.log.splitlines()][-1]["message"] == "Stopped."
    assert sum(kafka.group_offsets(site.group).values()) == len(sent.poll())


def test_sighup_takes_a_good_edit_with_the_state_and_refuses_a_bad_one(plain_site):
    site = plain_site
    before, path = site.add_header("h", PROMPT), site.path_of("h")
    scans, text, reader = simulated(before, 45), path.read_text(), site.kafka.reader(site.results)

    def feed(first, last):
        site.send(scans[first:last])
        daemon.wait_for(lambda: len(reader.poll()) >= last)

    with ForkedDaemon(site.settings) as daemon:
        feed(0, 15)
        path.write_text(text.replace('"F3"]', '"F4"]'))
        daemon.reload()
        daemon.wait_for(lambda: daemon.metric("rdr_reloads_total", outcome="failed"))
        assert "The old model runs on" in daemon.log
        feed(15, 30)
        path.write_text(text.replace("sigma = 2.0", "sigma = 5.0"))
        daemon.reload()
        daemon.wait_for(lambda: daemon.metric("rdr_reloads_total", outcome="ok"))
        feed(30, 45)

    old, new = Reconciler(before), Reconciler(load_plant(path))
    results = [r for scan in scans[:30] for each in scan for r in old.push(each)]
    new.restore(old.snapshot())
    results += [r for scan in scans[30:] for each in scan for r in new.push(each)]
    assert reader.poll() == [result.to_json() for result in results] != unbroken(before, scans)


def test_retention_that_passes_a_stopped_daemon_is_reported(plain_site):
    site = plain_site
    plant, kafka = site.add_header("h", PROMPT), site.kafka
    scans, reader = simulated(plant, 30), kafka.reader(site.results)
    site.send(scans[:10])
    with ForkedDaemon(site.settings) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 10)
        assert daemon.stop() == 0
    site.send(scans[10:])
    with kafka.admin() as admin:
        admin.delete_records({TopicPartition(site.readings, 0): 3 * 20})
    with ForkedDaemon(site.settings) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 20)
        assert daemon.metric("rdr_offsets_lost_total") == 30
    assert "deleted 30 offsets" in daemon.log
    assert reader.poll() == unbroken(plant, scans[:10] + scans[20:])


def test_results_too_large_for_their_topic_halt_only_their_plant(plain_site):
    site = plain_site
    small, large, topic = (
        site.add_header("h", PROMPT),
        site.add_benchmark("smn"),
        f"{site.group}.narrow",
    )
    site.kafka.create(topic, max_message_bytes="4000")
    scans, reader = simulated(small, 40), site.kafka.reader(topic)
    site.send(scans + simulated(large, 5))
    with ForkedDaemon(site.settings, env={"RDR_OUTPUT__RESULTS": topic}) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 40 and 'Plant "smn" is halted' in daemon.log)
    assert reader.by_key() == {"h": unbroken(small, scans)}
    assert "max.message.bytes" in daemon.log


def test_with_no_broker_it_serves_says_why_and_stops_cleanly(site):
    site.add_header("h")
    nobody = f"127.0.0.1:{free_port()}"
    env = {"RDR_KAFKA__BROKERS": nobody}
    with ForkedDaemon(site.settings, env=env) as daemon:
        daemon.wait_for(lambda: f"cannot connect to {nobody}" in daemon.log)
        assert (daemon.get("/readyz")[0], daemon.get("/healthz")[0]) == (503, 200)
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_mistake_is_one_line_and_status_2(site):
    site.add_header("header")
    with ForkedDaemon(site.settings, "--check", env={"RDR_SOURCES__1__PLANT": "heder"}) as daemon:
        assert daemon.process.wait(PATIENCE) == 2
    (line,) = daemon.log.splitlines()
    assert 'sources[1].plant: no plant file has the name "heder"; did you mean "header"?' in line


def test_few_plants_are_spread_over_the_workers_though_most_shards_are_empty():
    plants = ["smn", "hen", "cstr"]
    shares = share_out(plants, 12, 3)
    assert sorted(shard for share in shares for shard in share) == list(range(12))
    assert [sum(shard_of(plant, 12) in share for plant in plants) for share in shares] == [1, 1, 1]
