import json
import logging

import pytest

from rdr_stream.daemon.monitoring.logs import start_logging
from rdr_stream.daemon.settings import LogSettings

log = logging.getLogger("rdr_stream.test")


@pytest.fixture(autouse=True)
def _logging_as_before(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    yield
    logging.captureWarnings(False)
    logging.getLogger("rdr_stream").setLevel(logging.NOTSET)


def test_a_tag_cannot_forge_a_record(capsys):
    start_logging(LogSettings())
    log.warning('The tag "%s".', "é\n2026 ERROR \x1b[2J")
    assert capsys.readouterr().err.endswith(' WARNING The tag "é\\n2026 ERROR \\x1b[2J".\n')


def test_json_holds_the_traceback_in_one_line(capsys):
    start_logging(LogSettings(format="json", level="error"))
    log.warning("Not this.")
    log.error("Broken.", exc_info=KeyError("k"))
    record = json.loads(capsys.readouterr().err)
    assert record.pop("time").endswith("Z")
    assert list(record.values()) == ["error", "rdr_stream.test", "Broken.", "KeyError: 'k'"]


def test_a_flood_is_cut_and_counted(capsys):
    start_logging(LogSettings())
    for second in [0] * 500 + [61]:
        record = log.makeRecord(log.name, logging.WARNING, "here", 1, "Again.", (), None)
        record.created = 1e9 + second
        log.handle(record)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 21
    assert lines[-1].endswith("Again. (480 more like this were not logged.)")
