import sqlite3
from contextlib import closing

import pytest

from rdr_stream.errors import InputError
from rdr_stream.transports.base import BusError, Commit, Output, TooLarge
from rdr_stream.transports.mqtt.sink import MqttSink
from rdr_stream.transports.sqlite_store import SqliteStore
from rdr_stream.transports.state_file import StateFile
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until

TOPICS = {"results": "out"}


def commit(payload, **records):
    return [Commit(0, [Output("out", "plant", payload)], records, {})]


def test_results_that_could_not_leave_are_sent_first_after_a_restart(tmp_path):
    with Mosquitto(tmp_path) as broker, broker.listen("out/#") as heard:
        with closing(StateFile(tmp_path / "state.db")) as state:
            store = SqliteStore(state, MqttSink(broker.settings()), TOPICS)
            store.commit(commit(b"first", a=b"1", b=b"1"))
            broker.stop()
            with pytest.raises(BusError, match="cannot connect"):
                store.commit(commit(b"second", a=b"2"))
            with pytest.raises(BusError):
                store.load([0])
        broker.start()
        with closing(StateFile(tmp_path / "state.db")) as state:
            store = SqliteStore(state, MqttSink(broker.settings()), TOPICS)
            assert store.load([0]) == {0: {"a": b"2", "b": b"1"}}
            store.commit(commit(b"third"))
            store.close()
        wait_until(lambda: ("out/plant", b"third") in heard)
    assert [payload for _, payload in heard if payload != b"first"] == [b"second", b"third"]


def test_results_that_a_forbidden_topic_holds_up_leave_once_the_setting_is_mended(tmp_path):
    (tmp_path / "rules").write_text("topic readwrite allowed/#\n")
    with (
        Mosquitto(tmp_path, f"acl_file {tmp_path}/rules") as broker,
        broker.listen("allowed/#") as heard,
        closing(StateFile(tmp_path / "state.db")) as state,
        closing(MqttSink(broker.settings())) as sink,
    ):
        with pytest.raises(BusError, match="Not authorized"):
            SqliteStore(state, sink, TOPICS).commit(commit(b"first"))
        SqliteStore(state, sink, {"results": "allowed"}).load([0])
        wait_until(lambda: heard)
    assert heard == [("allowed/plant", b"first")]


def test_a_commit_that_does_not_fit_the_disk_changes_and_publishes_nothing(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        broker.listen("out/#") as heard,
        closing(StateFile(tmp_path / "state.db")) as state,
        closing(SqliteStore(state, MqttSink(broker.settings()), TOPICS)) as store,
    ):
        with state.transaction() as db:
            db.execute("PRAGMA max_page_count = 30")
        with pytest.raises(BusError, match="disk has room"):
            store.commit(commit(bytes(2**20), a=b"1"))
        assert store.load([0]) == {0: {}}
        store.commit(commit(b"fits"))
        wait_until(lambda: heard)
    assert heard == [("out/plant", b"fits")]


def test_what_is_too_large_for_the_broker_never_blocks_the_outbox(tmp_path, caplog):
    with (
        Mosquitto(tmp_path, "max_packet_size 1000") as broker,
        broker.listen("out/#") as heard,
        closing(StateFile(tmp_path / "state.db")) as state,
        closing(SqliteStore(state, MqttSink(broker.settings()), TOPICS)) as store,
    ):
        store.load([0])
        with pytest.raises(TooLarge, match="takes 1,000") as caught:
            store.commit(commit(bytes(1000), a=b"1"))
        assert caught.value.key == "plant" and store.load([0]) == {0: {}}
        letter, result = Output("out", None, bytes(1000)), Output("out", "other", bytes(800))
        store.commit([Commit(0, [letter, result], {}, {})])
        wait_until(lambda: heard)
    assert heard == [("out/other", bytes(800))]
    assert "dead letter is not published" in caplog.text


def test_two_daemons_cannot_share_a_state_file(tmp_path):
    path = tmp_path / "new" / "state.db"
    StateFile(path).close()
    with closing(StateFile(path)), pytest.raises(InputError, match="another process"):
        StateFile(path)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("PRAGMA user_version = 2", "has format 2"),
        ("PRAGMA application_id = 7", "another program's database"),
        (None, "damaged"),
    ],
)
def test_a_file_that_is_not_ours_to_use_is_refused_and_left_as_it_is(tmp_path, change, reason):
    path = tmp_path / "state.db"
    StateFile(path).close()
    if change is None:
        path.write_bytes(b"\xff" * 100 + path.read_bytes()[100:])
    else:
        with closing(sqlite3.connect(path)) as db:
            db.execute(change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=reason):
        StateFile(path)
    assert path.read_bytes() == before
