"""A daemon on Mosquitto that is killed in the middle of a shift, with an assay on its way."""

import json

from benchmarks import engineering_cases as cases
from rdr_stream import load_plant
from rdr_stream.formats.messages.encoders import encode_reading
from tests.support.forked import ForkedDaemon
from tests.support.mosquitto import Mosquitto
from tests.support.site import unbroken

SAMPLED, KILLED, ARRIVES, SCANS = 48, 60, 72, 80


def test_results_and_the_shifts_sheet_are_those_of_an_unbroken_run(tmp_path):
    text = (cases.EXAMPLES / "flotation.toml").read_text("utf-8")
    # No pause in the test may close a scan.
    (path := tmp_path / "p.toml").write_text(text.replace("[scan]", '[scan]\ngrace = "4m"'))
    sent = cases.flotation(1, 1).readings

    def first_of(scan):
        return next(k for k, each in enumerate(sent) if each.time == cases.START + 600 * scan)

    before, after = sent[: first_of(KILLED) + 1], sent[first_of(KILLED) + 1 : first_of(SCANS)]
    assert any(each.time == cases.START + 600 * SAMPLED for each in after)
    with Mosquitto(tmp_path) as broker, broker.listen("rdr/results/#") as heard:
        settings = tmp_path / "settings.toml"
        settings.write_text(
            f'plants = "p.toml"\nmqtt.port = {broker.port}\nsources = [{{ topic = "in/#" }}]'
        )

        def published():
            return list(dict.fromkeys(payload for _, payload in heard.copy()))

        for readings, scans in ((before, KILLED - 1), (after, SCANS - 2)):
            with ForkedDaemon(settings) as daemon:  # It ends by SIGKILL.
                daemon.wait_ready()
                broker.publish((f"in/{each.tag}", encode_reading(each)) for each in readings)
                daemon.wait_for(lambda scans=scans: len(published()) >= scans)
        found = published()[: SCANS - 2]
    assert found == unbroken(load_plant(path), [before, after])[: SCANS - 2]
    (shift,) = json.loads(found[ARRIVES])["totals"]
    assert shift["coverage"] == 1 and shift["kpis"]["copper"]["value"] > 0
