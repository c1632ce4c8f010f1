"""The daemon's log on standard error: one line a record, as text or JSON, and never a flood."""

import json
import logging
import sys
from datetime import UTC, datetime

from rdr_stream.daemon.settings import LogSettings

REPORT_EVERY = 60.0
"""The seconds between two reports of readings that are refused for the same reason."""

_WINDOW, _MOST_IN_WINDOW = 60.0, 20


def start_logging(settings: LogSettings) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_json=settings.format == "json"))
    if settings.level != "debug":
        # The clients log each failed attempt, and the run loop says what came of them.
        handler.addFilter(lambda record: record.name.partition(".")[0] not in ("kafka", "asyncua"))
    handler.addFilter(_Throttle())
    # Below warnings the libraries log what they send, and that may be a password.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("rdr_stream").setLevel(settings.level.upper())


class _Throttle(logging.Filter):
    """Lets each line of code log 20 times a minute. Its next record tells how many were dropped."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = record.pathname, record.lineno
        began, count = self._windows.get(kind, (record.created, 0))
        if not 0 <= record.created - began < _WINDOW:
            record.dropped = max(count - _MOST_IN_WINDOW, 0)
            began, count = record.created, 0
        self._windows[kind] = began, count + 1
        return count < _MOST_IN_WINDOW


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        when, message = when.replace("+00:00", "Z"), record.getMessage()
        if dropped := getattr(record, "dropped", 0):
            message += f" ({dropped} more like this were not logged.)"
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            level = record.levelname.lower()
            fields = {"time": when, "level": level, "logger": record.name, "message": message}
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        lines = [f"{when} {record.levelname} {message}"]
        lines += [f"  {line}" for line in (trace or "").splitlines()]
        return "\n".join(map(_printable, lines))


def _printable(text: str) -> str:
    """A tag may hold a line break or a terminal's escape code, which would forge a record."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
