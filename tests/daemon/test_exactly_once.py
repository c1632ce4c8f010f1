"""What a read_committed consumer sees is an unbroken run's output, whatever breaks."""

import signal
from contextlib import ExitStack
from itertools import chain

from rdr_stream.daemon import session, worker
from rdr_stream.transports.kafka import group as kafka_group
from tests.support.forked import ForkedDaemon
from tests.support.kafka import Kafka
from tests.support.kills import POINTS, commit_every_scan, run_with_kills
from tests.support.processes import wait_until
from tests.support.site import Site, simulated, unbroken


def test_sigkill_at_each_step_of_the_commit(tmp_path, kafka):
    seen, expected = run_with_kills(tmp_path, kafka, kills=len(POINTS), seed=1)
    assert seen == expected
    assert expected.events


def test_backlog_keyed_by_tag_over_six_partitions_has_no_late_sample(site):
    plant = site.add_benchmark("smn")
    scans = simulated(plant, 600)
    site.send(scans)
    reader = site.kafka.reader(site.results)
    with ForkedDaemon(site.settings) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= len(scans))
        assert daemon.metric("rdr_readings_total", outcome="late") == 0
        assert daemon.metric("rdr_readings_total", outcome="accepted") == 600 * 28
    assert reader.poll() == unbroken(plant, scans)


class Twelve:
    """Twelve plants on one topic, fed a part at a time."""

    def __init__(self, site, parts, scans=12):
        self.site, self._step, self._sent = site, scans, 0
        self.plants = [site.add_header(f"unit-{n}") for n in range(12)]
        self._scans = [simulated(plant, parts * scans, n) for n, plant in enumerate(self.plants)]

    def feed(self):
        part = (scans[self._sent : self._sent + self._step] for scans in self._scans)
        self.site.send(chain(*zip(*part, strict=True)))
        self._sent += self._step

    def wait(self, short_by=0):
        reader = self.site.kafka.reader(self.site.results)
        wait_until(lambda: len(reader.poll()) >= 12 * (self._sent - short_by))
        return reader

    def check(self):
        pairs = zip(self.plants, self._scans, strict=True)
        assert self.wait().by_key() == {plant.name: unbroken(plant, own) for plant, own in pairs}


def shared_out(workers):
    counts = [each.metric("rdr_plants") for each in workers]
    return sum(counts) == 12 and min(counts) >= 3


def hurry():
    """In the daemon: shorten the waits for a dead worker, a lost broker and the gateways."""
    commit_every_scan()
    kafka_group._REJOIN_ALLOWANCE = -3.0
    worker._UNREADY_AFTER = 2.0
    worker.RECONNECT_ALLOWANCE = session.RECONNECT_ALLOWANCE = 0.0


def test_three_workers_through_a_kill_a_join_and_a_broker_restart(tmp_path):
    with Kafka(tmp_path, own=True) as kafka, ExitStack() as stack:
        twelve = Twelve(Site(tmp_path, kafka), parts=4)

        def start():
            return stack.enter_context(ForkedDaemon(twelve.site.settings, prepare=hurry))

        workers = [start(), start(), start()]
        wait_until(lambda: shared_out(workers))
        twelve.feed()
        twelve.wait(short_by=9)
        workers.pop(0).kill()
        twelve.feed()
        workers.append(start())
        wait_until(lambda: shared_out(workers))

        twelve.feed()
        twelve.wait(short_by=9)
        kafka.close_clients()
        kafka.cluster.stop(0)
        failures = [each.log.count("Trying again") for each in workers]
        for each, before in zip(workers, failures, strict=True):
            each.wait_for(lambda each=each, n=before: each.log.count("Trying again") > n)
            each.wait_for(lambda each=each: each.get("/readyz")[0] == 503)
            assert each.get("/healthz")[0] == 200
        kafka.cluster.start(0)
        twelve.feed()
        twelve.check()
        for each in workers:
            each.wait_ready()
            assert each.metric("rdr_readings_total", outcome="late") == 0


def test_a_worker_that_wakes_after_its_plants_have_moved_adds_nothing(site):
    twelve = Twelve(site, parts=3)
    with ForkedDaemon(site.settings) as sleeper, ForkedDaemon(site.settings) as other:
        wait_until(lambda: shared_out([sleeper, other]))
        twelve.feed()
        twelve.wait(short_by=2)
        sleeper.process.send_signal(signal.SIGSTOP)
        site.kafka.drop_members(site.group)
        twelve.feed()
        twelve.wait(short_by=2)
        sleeper.process.send_signal(signal.SIGCONT)
        wait_until(lambda: shared_out([sleeper, other]))
        twelve.feed()
        twelve.wait(short_by=2)
        assert other.stop() == 0
        twelve.check()
