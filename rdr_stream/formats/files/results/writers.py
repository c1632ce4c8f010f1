"""Results as JSON Lines, or flattened to one row a scan as CSV or Parquet."""

import codecs
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.results import Results
from rdr_stream.errors import InputError
from rdr_stream.formats.files.output import is_device, replacing, standard_output
from rdr_stream.formats.files.results.columns import Columns, closed_periods, column_names, columns
from rdr_stream.formats.files.spreadsheet import as_text, csv_text
from rdr_stream.formats.totals_sheet import sheet_csv
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time

Write = Callable[[Results], object]

_encode = msgspec.json.Encoder().encode


@contextmanager
def _json_lines(file: IO[bytes], plant: Plant) -> Iterator[Write]:
    yield lambda results: file.write(results.json_lines())


def _mark(plant: Plant) -> bytes:
    """Excel needs the byte-order mark to see UTF-8; other programs are better off without it."""
    names = [*column_names(plant), *(node.name for node in (*plant.nodes, *plant.tanks))]
    if plant.periods:
        names += [v.unit or "" for v in plant.variables] + [kpi.unit or "" for kpi in plant.kpis]
    return b"" if all(map(str.isascii, names)) else codecs.BOM_UTF8


@contextmanager
def _csv(file: IO[bytes], plant: Plant) -> Iterator[Write]:
    header = column_names(plant)
    file.write(_mark(plant) + csv_text([map(as_text, header)]).encode())

    def write(results: Results) -> None:
        # A row is a JSON array without its brackets. msgspec writes a float three times as fast
        # as Arrow's CSV writer, which also drops the point from 1.0 and quotes every word.
        table = np.empty((len(results), len(header)), object)
        for part in columns(results):
            table[:, part.places] = _csv_cells(part)
        file.write(b"".join([_encode(row)[1:-1] + b"\n" for row in table.tolist()]))

    yield write


def _csv_cells(part: Columns) -> Any:
    match part.kind:
        case "time":
            return _verbatim(format_time(time / SECOND) for time in part.cells[:, 0].tolist())[
                :, None
            ]
        case "flag":
            return _verbatim(["False", "True", ""])[part.cells]
        case "word":
            return _verbatim(w and csv_text([[as_text(w)]])[:-1] for w in part.words)[part.cells]
        case _:
            missing = part.cells != part.cells
            return np.where(missing, _verbatim([""]), part.cells) if missing.any() else part.cells


def _verbatim(texts: Iterable[str]) -> Any:
    return np.fromiter(map(msgspec.Raw, texts), object)


def _parquet(file: IO[bytes], plant: Plant) -> AbstractContextManager[Write]:
    from rdr_stream.formats.files.results.arrow import parquet_writer

    return parquet_writer(file, plant)


_WRITERS: dict[str, Callable[[IO[bytes], Plant], AbstractContextManager[Write]]] = {
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".csv": _csv,
    ".parquet": _parquet,
}


@contextmanager
def results_file(path: Path | None, plant: Plant) -> Iterator[Write]:
    """Yield a function that writes results: by the path's ending, or else to standard output."""
    writer = _json_lines if path is None else _WRITERS.get(path.suffix.lower())
    if writer is None and path is not None and not is_device(path):
        raise InputError(f"{path}: the ending must say what to write: .jsonl, .csv or .parquet.")
    target = standard_output() if path is None else replacing(path)
    with ExitStack() as stack:
        write = stack.enter_context((writer or _json_lines)(stack.enter_context(target), plant))
        if sheet := totals_path(path, plant):
            write = _with_totals(write, stack.enter_context(replacing(sheet)), plant)
        yield write


def totals_path(path: Path | None, plant: Plant) -> Path | None:
    """Name the balance sheets' file. A flat table has no place for them, as JSON has."""
    if (
        path is None
        or not plant.periods
        or _WRITERS.get(path.suffix.lower()) in (None, _json_lines)
    ):
        return None
    return path.with_suffix(".totals.csv")


def _with_totals(write: Write, file: IO[bytes], plant: Plant) -> Write:
    file.write(_mark(plant) + sheet_csv([]).encode())

    def write_both(results: Results) -> None:
        write(results)
        file.write(sheet_csv(closed_periods(results), header=False).encode())

    return write_both
