"""Results as JSON Lines, or flattened to one row a scan as CSV or Parquet."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

from rdr_stream.engine.result import RESULT_FORMAT, FaultKind, Result
from rdr_stream.errors import InputError
from rdr_stream.formats.files.output import is_device, replacing, standard_output
from rdr_stream.formats.files.sheets.sheet import import_pyarrow
from rdr_stream.plant.model import Plant

Write = Callable[[Result], object]

_GROUP_CELLS = 400_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _columns(plant: Plant) -> dict[str, str]:
    """Name each column and its type. The endings keep a tag such as 1-2 from becoming a date."""
    columns = {"time": "string", "seq": "int64", "status": "string"}
    for variable in plant.variables:
        columns |= {f"{variable.name}.value": "double", f"{variable.name}.sigma": "double"}
    for sensor in plant.sensors:
        columns |= {f"{sensor.tag}.measured": "double", f"{sensor.tag}.state": "string"}
    return columns | {
        "outliers": "int64",
        "faults": "string",
        "steady": "bool",
        "global_statistic": "double",
        "global_passed": "bool",
        "reason": "string",
    }


def _row(result: Result) -> list[Any]:
    row: list[Any] = [result.time, result.seq, result.status]
    for estimate in result.variables.values():
        row += estimate.value, estimate.sigma
    for sensor in result.sensors.values():
        row += sensor.measured, sensor.state
    test = result.global_test
    faults = [fault_label(f.kind, f.suspects, f.alternatives) for f in result.faults]
    row += len(result.outliers), " | ".join(faults) or None, result.steady
    row += test and test.statistic, test and test.passed, result.reason
    return row


def fault_label(kind: FaultKind, suspects: list[str], alternatives: list[str]) -> str:
    label = f"{kind} at {' or '.join(suspects)}"
    other = "bias" if kind == "leak" else "leak"
    return f"{label}, or {other} at {' or '.join(alternatives)}" if alternatives else label


def as_text(cell: str | None) -> str | None:
    """Keep a spreadsheet from running a name as a formula, also one that splits at semicolons."""
    if cell is None:
        return None
    parts = cell.split(";")
    return ";".join("'" + p if p.lstrip(" ").startswith(_FORMULA_STARTS) else p for p in parts)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


@contextmanager
def _json_lines(file: IO[bytes], plant: Plant) -> Iterator[Write]:
    yield lambda result: file.write(result.to_json() + b"\n")


@contextmanager
def _csv(file: IO[bytes], plant: Plant) -> Iterator[Write]:
    header = list(_columns(plant))
    # Excel needs the byte-order mark to see UTF-8; other programs are better off without it.
    plain = all(name.isascii() for name in (*header, *(node.name for node in plant.nodes)))
    text = io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, header))
    faults, reason = header.index("faults"), header.index("reason")

    def write(result: Result) -> None:
        row = _row(result)
        row[faults], row[reason] = as_text(row[faults]), as_text(row[reason])
        writer.writerow(row)

    yield write
    text.detach()


@contextmanager
def _parquet(file: IO[bytes], plant: Plant) -> Iterator[Write]:
    arrow = import_pyarrow("--output")
    plain = arrow.schema(
        _columns(plant).items(), {"format": str(RESULT_FORMAT), "plant": plant.name}
    )
    schema = plain.set(0, arrow.field("time", arrow.timestamp("us", "UTC")))
    rows: list[list[Any]] = []

    def write_group() -> None:
        columns = list(zip(*rows, strict=True))
        writer.write_table(arrow.table(columns, schema=plain).cast(schema))
        rows.clear()

    def write(result: Result) -> None:
        rows.append(_row(result))
        if len(rows) >= max(_GROUP_CELLS // len(schema), 50):
            write_group()

    with arrow.parquet.ParquetWriter(file, schema) as writer:
        yield write
        if rows:
            write_group()


_WRITERS: dict[str, Callable[[IO[bytes], Plant], AbstractContextManager[Write]]] = {
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".csv": _csv,
    ".parquet": _parquet,
}


@contextmanager
def results_file(path: Path | None, plant: Plant) -> Iterator[Write]:
    """Yield a function that writes a result: by the path's ending, or else to standard output."""
    writer = _json_lines if path is None else _WRITERS.get(path.suffix.lower())
    if writer is None and path is not None and not is_device(path):
        raise InputError(f"{path}: the ending must say what to write: .jsonl, .csv or .parquet.")
    target = standard_output() if path is None else replacing(path)
    with target as file, (writer or _json_lines)(file, plant) as write:
        yield write
