"""The call itself: its arguments, its jobs and its warning."""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import fields
from enum import StrEnum
from typing import Any, NamedTuple, get_args

from rdr_stream.commands.summary import Summary
from rdr_stream.cores import spread
from rdr_stream.errors import InputError, UnusedReadingsWarning, did_you_mean
from rdr_stream.formats.files.layout.names import Tags
from rdr_stream.formats.files.options import DecimalMark, FileOptions, QualityCodes, TimeFormat
from rdr_stream.formats.files.reader import DataFile, read_file, read_sheet
from rdr_stream.formats.files.run import Run
from rdr_stream.formats.files.sheets.typed import arrow_sheet
from rdr_stream.formats.files.tally import UNKNOWN_TAG, Tally, listed, quoted
from rdr_stream.formats.files.times.clock import given_zone
from rdr_stream.frames import kinds
from rdr_stream.frames.gather import Gatherer
from rdr_stream.frames.kinds import Kind, Library
from rdr_stream.frames.tables import Tables
from rdr_stream.plant.load import load_plant
from rdr_stream.plant.model import Plant

PlantSource = Plant | str | os.PathLike[str]

_OPTIONS = [field.name for field in fields(FileOptions)]
_CHOICES: dict[str, type[StrEnum]] = {
    "time_format": TimeFormat,
    "decimal": DecimalMark,
    "quality": QualityCodes,
}
_FLAG = re.compile(rf"--({'|'.join(_OPTIONS).replace('_', '-')})\b(?:[ =]([-+:\w]+))?")


class _Job(NamedTuple):
    plant: Plant
    data: Any
    """A path, or an Arrow table."""
    options: FileOptions
    kind: Kind


def reconcile(
    plant: PlantSource | Sequence[PlantSource],
    data: Any,
    *,
    frames: Library | None = None,
    workers: int | None = None,
    **options: str | None,
) -> Any:
    """Reconcile a table of readings, and return its results as `Tables`.

    `plant` is a plant file's path, or what `load_plant` returns. `data` is a frame of pandas,
    Polars or Arrow, or a file's path: wide or long, with its rows in any order. The results are
    frames of the same library, unless `frames` names another. The options are the command's:
    `timezone`, `time_format`, `decimal`, `quality`, `encoding`, `sheet` and `format`.

    A list of plants, of data or of both in pairs gives a list of `Tables`, from one process for
    each core or at most `workers`.

    Readings that were not used raise an UnusedReadingsWarning. Mistakes raise InputError.
    """
    if frames is not None and frames not in get_args(Library):
        raise InputError(f"frames: must be pandas, polars or arrow, but is {quoted(frames)}.")
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"workers: must be a whole number above zero, but is {quoted(workers)}.")
    plants, sources = (list(x) if isinstance(x, list | tuple) else None for x in (plant, data))
    several = plants is not None or sources is not None
    plants = [_plant(plant)] * len(sources or [data]) if plants is None else [*map(_plant, plants)]
    sources = [data] * len(plants) if sources is None else sources
    if len(plants) != len(sources) and sources:
        raise InputError(
            f"there are {len(plants)} plants and {len(sources)} tables of readings. "
            "Give as many of each, or one that serves for all."
        )
    try:
        given = _options(options)
        jobs = [_job(*pair, given, frames) for pair in zip(plants, sources, strict=False)]
        outcomes = list(spread(_work, jobs, workers))
    except InputError as error:
        raise InputError(_in_python(str(error))) from None
    for _, unused in outcomes:
        if unused:
            warnings.warn(unused, UnusedReadingsWarning, stacklevel=2)
    return [tables for tables, _ in outcomes] if several else outcomes[0][0]


def _plant(plant: object) -> Plant:
    if not isinstance(plant, Plant | str | os.PathLike):
        raise InputError(
            "the plant comes first, as a plant file's path or what load_plant returns, "
            f"but this is of type {type(plant).__name__}."
        )
    return plant if isinstance(plant, Plant) else load_plant(plant)


def _options(given: dict[str, Any]) -> FileOptions:
    chosen: dict[str, Any] = {}
    for name, value in given.items():
        if name not in _OPTIONS:
            raise TypeError(f"reconcile() has no option {name!r}{did_you_mean(name, _OPTIONS)}")
        if value is not None and name in _CHOICES and value not in list(_CHOICES[name]):
            choices = ", ".join(_CHOICES[name])
            raise InputError(f"{name}: must be one of {choices}, but is {quoted(value)}.")
        chosen[name] = None if value is None else _CHOICES.get(name, str)(value)
    return FileOptions(**chosen)


def _job(plant: Plant, data: Any, options: FileOptions, frames: Library | None) -> _Job:
    library = frames or kinds.library_of(data) or kinds.usual_library()
    if isinstance(data, str | os.PathLike):
        return _Job(plant, os.fspath(data), options, Kind(library))
    table = kinds.as_table(data, Tags(plant.tags))
    zone = options.timezone and str(given_zone(options.timezone)).removeprefix("UTC")
    return _Job(plant, table, options, Kind(library, kinds.time_type(table), zone))


def _work(job: _Job) -> tuple[Tables, str]:
    """Return the tables, and what to say of the readings that were not used."""
    with _read(job) as data:
        summary, gatherer = Summary(job.plant, data), Gatherer(job.plant)
        for results in Run(job.plant, data):
            summary.record(results)
            gatherer.record(results)
    tally = data.tally
    if not isinstance(job.data, str):
        _count_unused_columns(job.data, tally)
    causes = tally.skip_lines()
    count = sum(skips.count for skips in tally.skipped.values())
    lines = [f"{count:,} of the readings in {tally.name} were not used:", *causes] * bool(causes)
    if summary.silent:
        lines.append(f"{tally.name} has no good reading of {listed(summary.silent)}.")
    tables = Tables(gatherer.tables(), _in_python("\n".join(summary.lines())), job.kind)
    return tables, _in_python("\n  ".join(lines))


def _read(job: _Job) -> AbstractContextManager[DataFile]:
    if isinstance(job.data, str):
        return read_file(job.data, job.plant, job.options)
    tally = Tally("the frame", "row")
    sheet = arrow_sheet("data frame", job.data.column_names, job.data.to_reader, tally)
    return read_sheet(sheet, job.plant, job.options, tally)


def _count_unused_columns(table: Any, tally: Tally) -> None:
    """A wide frame's columns of other tags count as their rows in a long one would."""
    unused = set(tally.other_tags)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in unused and kinds.is_number(column.type) and column.null_count < len(column):
            tally.skip(UNKNOWN_TAG, 0, quoted(name), len(column) - column.null_count)


def _in_python(message: str) -> str:
    """Spell the command's options as keywords."""

    def keyword(found: re.Match[str]) -> str:
        name, word = found[1].replace("-", "_"), found[2] or ""
        if word in list(_CHOICES.get(name, ())) or word[:1] in ("+", "-"):
            return f'{name}="{word}"'
        return f"{name}= {word}".strip()

    return _FLAG.sub(keyword, message)
