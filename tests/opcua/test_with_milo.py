"""The daemon and init against Eclipse Milo's server, and Milo's client against the daemon."""

import json
import re
import shutil
import subprocess
import threading
import time
import tomllib
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pytest

from rdr_stream import load_plant
from rdr_stream.daemon.settings_file import load_settings
from rdr_stream.daemon.wiring import open_bus
from rdr_stream.formats.messages.decoders import make_decoder
from rdr_stream.transports.base import BusError
from rdr_stream.transports.opcua import source as opcua_source
from rdr_stream.transports.opcua import subscription
from tests.support.forked import ForkedDaemon
from tests.support.processes import free_port, program, wait_until

PLANT = """
name = "header"
[scan]
period = "200ms"
grace = "1s"
[sensors]
A = { sigma = 1 }
"Out.B" = { sigma = 1 }
C = { sigma = 1, by_exception = true }
[nodes]
header = { in = ["A"], out = ["Out.B", "C"] }
"""
FLOWS = {"Line/A": 100.0, "Line/Out/B": 60.0}
BAD, UNCERTAIN_OLD = 0x808C0000, 0x408F0000


def site(folder, controller, opcua='security_mode = "None"', more="", plant=PLANT):
    (folder / "plant.toml").write_text(plant)
    (folder / "settings.toml").write_text(
        f'plants = "plant.toml"\n[opcua]\nurl = "{controller.url}"\ninterval = "100ms"\n{opcua}\n'
        f'[[sources]]\ntopic = "Line"\n{more}'
    )
    return folder / "settings.toml"


class Tap:
    """The readings that the transport gives the run loop."""

    def __init__(self, source, settings):
        self._source, self._decoder = source, make_decoder(settings.sources[0])
        self._at, self.readings, self.problem = {opcua_source.LOG: -1}, [], ""

    def poll(self):
        try:
            for batch in self._source.read(self._at, 0.05):
                self._at[batch.log] = batch.next
                for message in batch.messages:
                    self.readings += self._decoder.decode(message.payload, "", None, 0.0)
            self.problem = ""
        except BusError as error:
            self.problem = str(error)
        return self

    def next(self, tag, quality="good"):
        """Wait for such a reading, and forget it with the tag's earlier ones."""
        found = wait_until(
            lambda: next(
                (r for r in self.poll().readings if (r.tag, r.quality) == (tag, quality)), 0
            )
        )
        place = next(n for n, r in enumerate(self.readings) if r is found)
        self.readings = [r for n, r in enumerate(self.readings) if n > place or r.tag != tag]
        return found

    def complaint(self, pattern):
        return wait_until(lambda: re.search(pattern, self.poll().problem))


@contextmanager
def tapped(path, plants=None):
    settings, plants = load_settings(path, {}), plants or [load_plant(path.with_name("plant.toml"))]
    with open_bus(settings, lambda: plants) as (source, _):
        yield Tap(source, settings)


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(opcua_source, "_LONGEST_RETRY", 0.2)
    monkeypatch.setattr(subscription, "REPEAT_EVERY", 0.5)
    monkeypatch.setattr(subscription, "LOOK_AGAIN_EVERY", 0.3)


def test_source_times_statuses_and_values_that_hold(controller, tmp_path, caplog):
    began = round(time.time())
    controller.set({"Line/A": 100.0}, at=began - 3)
    controller.set({"Line/C": 40.0}, at=began - 7200)
    controller.start()
    with tapped(site(tmp_path, controller)) as tap:
        first, held = tap.next("A"), tap.next("C")
        assert (first.time, first.value) == (began - 3, 100)
        assert held.value == 40 and held.time >= began - 1
        again = wait_until(lambda: (said := tap.next("C")).time > held.time and said)
        assert again.value == 40 and again.time <= time.time()
        assert 'lacks "Out.B" (no such variable)' in caplog.text
        controller.set({"Line/Out/B": 60.0}, at=began + 0.25)
        assert tap.next("Out.B").time == began + 0.25
        controller.set({"Line/A": 100.0}, at=began - 2)
        assert tap.next("A").time == began - 2
        controller.set({"Line/A": 100.0}, at=began - 2, status=UNCERTAIN_OLD)
        tap.next("A", "uncertain")
        controller.set({"Line/A": BAD}, is_status=True)
        tap.next("A", "bad")
        controller.set({"Line/C": 40.0}, at=began - 7200, status=BAD)
        out = tap.next("C", "bad")
        controller.set({"Line/C": 40.0}, at=began - 7200)
        assert held.time < out.time < tap.next("C").time


def test_node_ids_outlive_a_restart_that_renumbers_them_and_a_reload_adds_tags(
    controller, tmp_path
):
    controller.set({"Elsewhere/X": 1.0, "Line/C": 40.0, "Line/D": 4.0})
    controller.start()
    path = site(tmp_path, controller, more='nodes = { A = "nsu=urn:test:tags;s=Elsewhere/X" }')
    plants = [load_plant(tmp_path / "plant.toml")]
    with tapped(path, plants) as tap:
        assert (tap.next("A").value, tap.next("C").value) == (1, 40)
        controller.stop()
        tap.complaint("cannot connect")
        controller.set({"Elsewhere/X": 2.0})
        controller.start(renumbered=True)
        lost = tap.next("C", "stale")
        assert tap.next("C").time > lost.time
        tap.next("A", "stale")
        assert tap.next("A").value == 2
        (tmp_path / "plant.toml").write_text(PLANT.replace("Out.B", "D"))
        plants[0] = load_plant(tmp_path / "plant.toml")
        assert tap.next("D").value == 4


def test_one_server_that_is_away_does_not_stop_another(controller, tmp_path, caplog):
    controller.set(FLOWS)
    controller.start()
    other = f'[[sources]]\nurl = "opc.tcp://127.0.0.1:{free_port()}"'
    with tapped(site(tmp_path, controller, more=other)) as tap:
        assert tap.next("A").value == 100
        wait_until(lambda: "cannot connect" in caplog.text)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (('"Line"', '"Lime"'), 'no folder "Lime" in "Lime"; did you mean "Line"'),
        (('"Line"', '"Line/Out"'), "none of the plants' tags"),
        (('"None"', '"Sign & Encrypt"'), 'no endpoint for .*"SignAndEncrypt". It offers None'),
    ],
)
def test_wrong_settings_are_named(controller, tmp_path, change, complaint):
    controller.set(FLOWS)
    controller.start()
    path = site(tmp_path, controller)
    path.write_text(path.read_text().replace(*change))
    with tapped(path) as tap:
        tap.complaint(complaint)


@contextmanager
def flowing(controller):
    """Have the flows change ten times a second. The block may use the controller under the lock."""
    lock, done = threading.Lock(), threading.Event()

    def flow():
        count = 0
        while not done.wait(0.1):
            count += 1
            with lock:
                controller.set({path: v + (-1) ** count * 0.3 for path, v in FLOWS.items()})

    thread = threading.Thread(target=flow)
    thread.start()
    try:
        yield lock
    finally:
        done.set()
        thread.join()


def latest(daemon):
    status, text = daemon.get("/api/v1/plants/header/latest")
    return (json.loads(text) if status == 200 else None) or {
        "status": None,
        "time": "1970-01-01T00Z",
    }


def follows_the_plant(daemon):
    since = time.time()
    daemon.wait_for(
        lambda: (
            (result := latest(daemon))["status"] == "ok"
            and datetime.fromisoformat(result["time"]).timestamp() > since
        )
    )
    daemon.wait_ready()
    assert latest(daemon)["variables"]["A"]["value"] == pytest.approx(100, abs=0.5)


def follow_remedy(daemon, whose):
    """Move a rejected certificate to where the log says."""
    found = daemon.wait_for(lambda: re.search(rf"{whose}.* move (\S+) to (\S+/)", daemon.log))
    shutil.move(found[1], found[2])


@pytest.mark.parametrize("is_secured", [False, True])
def test_the_daemon_reads_serves_and_survives_a_restart(controller, tmp_path, is_secured):
    url, mode = f"opc.tcp://127.0.0.1:{free_port()}", "SignAndEncrypt" if is_secured else "None"
    table = f'security_mode = "{mode}"\n' + is_secured * 'username = "dcs"\npassword = "sesame"\n'
    login = {"password": "sesame"} if is_secured else {}
    path = site(
        tmp_path, controller, table, f'[opcua_server]\npki = "served"\nurl = "{url}"\n{table}'
    )
    controller.set(FLOWS | {"Line/C": 40.0}, at=time.time() - 7200)
    controller.start(secured=is_secured)
    nodes = [f"header/{name}" for name in ("values/A", "sigmas/A", "states/C", "status")]

    def served(**changes):
        with lock:
            return controller.visit(url, nodes, **{"mode": mode, **login, **changes})

    with flowing(controller) as lock, ForkedDaemon(path) as daemon:
        if is_secured:
            daemon.wait_for(
                lambda: "its certificate is not trusted: 'Test controller'" in daemon.log
            )
            assert daemon.get("/readyz")[0] == 503
            follow_remedy(daemon, "OPC UA server")
            ours = daemon.wait_for(
                lambda: re.search(r"trust our certificate, (\S+der)", daemon.log)
            )
            shutil.copy(ours[1], controller.folder / "trusted" / "certs")
        follows_the_plant(daemon)
        if is_secured:
            assert "UserAccessDenied" in served()
            follow_remedy(daemon, "client was refused")
            assert "UserAccessDenied" in served(password="guess")
            assert "no endpoint" in served(mode="None")
        value, sigma, state, status = served().values()
        assert value[0] == pytest.approx(100, abs=0.5) and 0 < sigma[0] < 1
        assert (state[0], status[0], value[1]) == ("ok", "ok", 0)
        assert not any(node[3] for node in (value, sigma, state, status))
        with lock:
            controller.stop()
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 503)
        daemon.wait_for(lambda: served()[nodes[0]][1] == UNCERTAIN_OLD)
        with lock:
            controller.start(secured=is_secured)
        follows_the_plant(daemon)
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log and "sesame" not in daemon.log


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep"])
def test_each_policy_and_a_wrong_password(controller, tmp_path, policy):
    controller.set(FLOWS)
    controller.start(secured=True)
    table = f'security_policy = "{policy}"\nusername = "dcs"\npassword = "guess"'
    path = site(tmp_path, controller, table)
    with tapped(path) as tap:
        shutil.move(*tap.complaint(r"move (\S+) to (\S+/)").groups())
        ours = Path(tap.complaint(r"our certificate, (\S+der)")[1])
        shutil.copy(ours, controller.folder / "trusted" / "certs" / f"{policy}.der")
        tap.complaint("refused the user: .*Check username and password")
    path.write_text(path.read_text().replace("guess", "sesame"))
    with tapped(path) as tap:
        assert tap.next("A").value == 100


def test_init_drafts_a_plant_whose_tags_the_daemon_finds(controller, tmp_path):
    controller.set({"Line/FT.101": 100.0}, unit="t/h", span=400, description='Boiler "feed"')
    controller.set({"Line/Out/B": 60.0}, unit="widgets", span=90)
    controller.set({"Line/Pump": True, "Line/Batch": "A-17", "Other/X": 1.0})
    controller.start()
    command = [program("rdr-stream"), "init", f"{controller.url}#Line", "-o", "plant.toml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    draft = (tmp_path / "plant.toml").read_text()
    sensors = tomllib.loads(draft)["sensors"]
    assert sensors.keys() == {"FT.101", "Out.B"} and 'tag = "Pump"' in draft
    told = {
        "unit": "t/h",
        "range": [-10, 410],
        "description": 'Boiler "feed"',
        "by_exception": True,
    }
    assert told.items() <= sensors["FT.101"].items() and "unit" not in sensors["Out.B"]
    (tmp_path / "plant.toml").write_text(
        draft + '[nodes]\nn = { in = ["FT.101"], out = ["Out.B"] }'
    )
    (tmp_path / "settings.toml").write_text("\n".join(re.findall("^    .*", done.stderr, re.M)))
    with tapped(tmp_path / "settings.toml") as tap:
        assert (tap.next("FT.101").value, tap.next("Out.B").value) == (100, 60)
