"""A small plant, its readings, and ways to save and read them."""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pytest

from rdr_stream.cli import main
from rdr_stream.engine.reading import QUALITIES
from rdr_stream.formats.files.options import FileOptions
from rdr_stream.formats.files.reader import read_file
from rdr_stream.formats.files.tally import Tally
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant

TAGS = ("FI-101.PV", "flow_out", "Kühler")
START = datetime(2026, 3, 14, 13, 0, tzinfo=UTC)
SCANS = [
    (START + timedelta(seconds=7 * n), (1200.25 + 3 * n, 1190.5 + 2.75 * n, 9.75 - 2.5 * n))
    for n in range(12)
]
READINGS = [
    (time.timestamp(), tag, value, "good")
    for time, values in SCANS
    for tag, value in zip(TAGS, values, strict=True)
]


def one_node(tags: Sequence[str] = TAGS, unit: str | None = None) -> Plant:
    sensor = {"sigma": 2.0, "unit": unit} if unit else {"sigma": 2.0}
    node = {"in": [tags[0]], "out": list(tags[1:])}
    table = {"name": "header", "sensors": dict.fromkeys(tags, sensor), "nodes": {"tee": node}}
    return compile_plant(table)


def iso(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")


def wide(
    stamp: Callable[[datetime], Any] = iso, number: Callable[[float], Any] = str
) -> list[list[Any]]:
    return [["time", *TAGS], *([stamp(time), *map(number, values)] for time, values in SCANS)]


def long() -> list[list[Any]]:
    rows = (
        [time, *pair] for time, *values in wide()[1:] for pair in zip(TAGS, values, strict=True)
    )
    return [["time", "tag", "value"], *rows]


def text(rows: Iterable[Iterable[Any]], delimiter: str = ",", end: str = "\n") -> str:
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


def read(
    folder: Path, content: str | bytes, plant: Plant | None, **options: Any
) -> tuple[list[tuple[float, str, float, str]], Tally]:
    """Save the content under a name that tells nothing of its form, and read it."""
    path = folder / "export.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with read_file(path, plant, FileOptions(**options)) as data:
        columns = (
            zip(*(c.tolist() for c in block), strict=True) for block in data.readings.blocks()
        )
        readings = chain.from_iterable(columns)
        return [(t, data.tags[n], v, QUALITIES[q]) for n, t, v, q in readings], data.tally


def run_command(arguments: Iterable[object]) -> int:
    """Run `rdr-stream` in this process, which spares a start, and return its exit status."""
    with patch("sys.argv", ["rdr-stream", *map(str, arguments)]), pytest.raises(SystemExit) as end:
        main()
    return end.value.code
