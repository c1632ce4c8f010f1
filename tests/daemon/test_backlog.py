"""`rdr-stream reconcile --settings` recovers what a gateway forwarded too late for the daemon."""

import pytest
from typer.testing import CliRunner

from rdr_stream.cli import app
from rdr_stream.errors import InputError
from tests.support.site import simulated, unbroken


def reconcile(site, *options):
    command = ["reconcile", site.path_of("h"), "--settings", site.settings, *options]
    return CliRunner().invoke(app, [*map(str, command)], catch_exceptions=False)


def test_a_range_that_came_late_gives_the_results_of_an_unbroken_run(site):
    plant, other = site.add_header("h"), site.add_header("other")
    scans, out = simulated(plant, 60), site.folder / "out.jsonl"
    site.send(scans[:20] + scans[40:] + simulated(other, 60) + scans[20:40])
    site.kafka.send(site.readings, [(None, b"junk")])
    span = "--from", "2025-01-01 01:00:10", "--to", "2025-01-01T00:00:50Z"
    done = reconcile(site, *span, "--timezone", "Europe/Berlin", "-o", out)
    assert out.read_bytes().splitlines() == unbroken(plant, scans[10:50])
    assert "could not be read (1)" in done.output
    assert site.kafka.group_offsets(site.group) == {}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--from", "2024-01-01", "--to", "2024-01-02"], "holds no reading"),
        (["--from", "yesterday"], "--from: time 'yesterday'"),
        (["--from", "2025-02-01", "--to", "2025-01-01"], "not before"),
        (["data.csv"], "not both"),
    ],
)
def test_a_mistake_is_named(plain_site, options, words):
    plain_site.send(simulated(plain_site.add_header("h"), 3))
    with pytest.raises(InputError, match=words):
        reconcile(plain_site, *options)
