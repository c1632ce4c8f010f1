"""A plant goes back into times that it has published only if the machine's clock says so."""

import json
import time
from itertools import count

import pytest

from rdr_stream import Reading
from rdr_stream.daemon.jobs import troubles
from rdr_stream.times import parse_time
from tests.support.loop import UnevenBus, running
from tests.support.processes import wait_until
from tests.support.site import PROMPT, by_tag, header

PLANT = header(text=PROMPT)


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(troubles, "LOOK_EVERY", 0.02)
    monkeypatch.setattr(troubles, "PATIENCE", 0.0)


def scans(times):
    flows = {"F1": 100.0, "F2": 60.0, "F3": 40.0}
    return by_tag([Reading(tag, float(at), flow) for tag, flow in flows.items()] for at in times)


def times(bus):
    return [parse_time(json.loads(result)["time"]) for result in bus.published()]


def test_clocks_that_were_long_ahead_are_followed_when_they_are_put_right():
    bus, now = UnevenBus(), round(time.time())
    bus.send(scans(range(now - 3600, now + 3600, 30)))
    with running(bus, [PLANT]) as run:
        run.wait_for(lambda: len(bus.published()) == 240)
        right = count(now + 0.5)
        run.wait_for(lambda: len(bus.published()) > 245 or bus.send(scans([next(right)])))
        run.wait_for(run.worker.is_ready)
    after = times(bus)[240:]
    assert after == sorted(after) and now < after[0] < now + 1800
    assert [json.loads(each)["seq"] for each in bus.published()] == [*range(240 + len(after))]


@pytest.mark.parametrize("last", [-100, 2000], ids=["of the past", "of a plant that is ahead"])
def test_a_long_redelivery_stalls_the_plant_and_repeats_no_result(last):
    bus, end = UnevenBus(), round(time.time()) + last
    first = range(end - 900, end + 1, 5)
    bus.send(scans(first))
    with running(bus, [PLANT]) as run:
        run.wait_for(lambda: len(bus.published()) == len(first))
        again = count(first[0], 0.25)

        def is_stalled():
            bus.send(scans([next(again)]))
            return run.metric("rdr_plant_stalled", plant="header")

        wait_until(is_stalled)
        bus.send(scans([next(again) for _ in range(20)] + [end + 5]))
        run.wait_for(lambda: len(bus.published()) > len(first))
    assert times(bus) == [*first, end + 5]
