"""What a read_committed consumer sees is an unbroken run's output, whatever breaks."""

from tests.support.forked import ForkedDaemon
from tests.support.kills import POINTS, run_with_kills
from tests.support.site import simulated, unbroken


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
