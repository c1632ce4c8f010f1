"""Any file of readings, whatever its form, as readings in time order."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

import msgspec

from rdr_stream.engine.reading import Reading
from rdr_stream.errors import InputError
from rdr_stream.formats.files.decoded import in_columns
from rdr_stream.formats.files.json_text import looks_like_json, records_sheet
from rdr_stream.formats.files.layout.columns import Layout, NoTable, find_layout, no_match
from rdr_stream.formats.files.layout.names import PlantFilter, Tags
from rdr_stream.formats.files.layout.untimed import one_scan
from rdr_stream.formats.files.options import FileOptions
from rdr_stream.formats.files.ordering import FileReadings, Spool
from rdr_stream.formats.files.sheets.sheet import Sheet
from rdr_stream.formats.files.sheets.text import text_sheets
from rdr_stream.formats.files.sheets.workbook import workbook_sheets
from rdr_stream.formats.files.source import Source, open_source
from rdr_stream.formats.files.table import Table
from rdr_stream.formats.files.tally import OTHER_PLANT, UNKNOWN_TAG, Tally, listed, printable
from rdr_stream.formats.files.times.clock import given_zone
from rdr_stream.formats.files.values.stated_units import StatedUnits
from rdr_stream.plant.model import Plant

_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV.",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first.",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first.",
    b"TDSm": "a LabVIEW TDMS file. Export the readings as CSV.",
    b"SQLite format 3": "a database. Export the readings as CSV.",
    b"%PDF-": "a PDF document. Export the readings as CSV.",
}


class DataFile(msgspec.Struct, frozen=True):
    readings: Spool
    tally: Tally
    tags: list[str]
    """What the readings' numbers stand for: the plant's tags, or without a plant the file's."""
    signals: set[str]
    """Without a plant, the tags that at times have a word such as ON for a value."""
    units: dict[str, str]
    """The unit that the file states for each tag, where it states one."""


class _Task(msgspec.Struct, frozen=True):
    plant: str | None
    tags: Tags
    units: StatedUnits
    options: FileOptions
    tally: Tally


def _task(plant: Plant | None, options: FileOptions | None, tally: Tally) -> _Task:
    if options and options.timezone:
        given_zone(options.timezone)
    tags = Tags(plant.tags, (signal.tag for signal in plant.signals)) if plant else Tags(None)
    name = plant.name if plant else None
    return _Task(name, tags, StatedUnits(plant, tally), options or FileOptions(), tally)


@contextmanager
def read_file(
    path: str | Path,
    plant: Plant | None = None,
    options: FileOptions | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Iterator[DataFile]:
    """Read a file, or standard input for "-". Without a plant, every tag in it is taken.

    `advance` is told of each further batch of readings. Raises InputError.
    """
    tally = Tally("standard input" if str(path) == "-" else printable(str(path)))
    task = _task(plant, options, tally)
    with ExitStack() as cleanup:
        source = open_source(Path(path), tally, cleanup)
        yield _sorted(_readings(source, task), task, cleanup, advance)


@contextmanager
def read_sheet(
    sheet: Sheet, plant: Plant, options: FileOptions, tally: Tally
) -> Iterator[DataFile]:
    """Read a table that is no file, such as a data frame."""
    task = _task(plant, options, tally)
    with ExitStack() as cleanup:
        yield _sorted(_table([sheet], task), task, cleanup, lambda count: None, on_disk=False)


@contextmanager
def read_readings(
    readings: Iterable[tuple[int, Reading]],
    plant: Plant,
    tally: Tally,
    advance: Callable[[int], None] = lambda count: None,
) -> Iterator[DataFile]:
    """Sort readings that are already decoded, each given with the number of its message."""
    task = _task(plant, None, tally)
    plants = PlantFilter(plant.name, None, tally)
    with ExitStack() as cleanup:
        yield _sorted(in_columns(readings, task.tags, plants, tally), task, cleanup, advance)


def _sorted(
    parts: Iterable[FileReadings],
    task: _Task,
    cleanup: ExitStack,
    advance: Callable[[int], None],
    on_disk: bool = True,
) -> DataFile:
    tally = task.tally
    try:
        spool = Spool(parts, cleanup, advance, on_disk)
    except OSError as error:
        raise tally.error(
            f"cannot be read and sorted: {error.strerror}. If {tempfile.gettempdir()} is full, "
            "set TMPDIR to a folder with room."
        ) from None
    task.units.finish()
    if (row := spool.first_step_back) is not None:
        tally.note(
            f"the readings were not in time order (first on {tally.row_word} {row}), "
            "and were sorted"
        )
    if not spool.count:
        raise _nothing_read(task.tags, tally)
    return DataFile(spool, tally, list(task.tags.known), task.tags.signals, task.units.by_tag)


def _readings(source: Source, task: _Task) -> Iterator[FileReadings]:
    tally, options = task.tally, task.options
    for magic, kind in _OTHER_KINDS.items():
        if source.head.startswith(magic):
            raise tally.error(f"this is {kind}")
    if b"opendocument.spreadsheet" in source.head[:100]:
        raise tally.error("this is an OpenDocument workbook. Save it as .xlsx or CSV.")
    if re.match(rb"(?i)\W{0,9}<(\?xml|!doctype|html|table)", source.head):
        raise tally.error("this is XML or HTML. Open it in a spreadsheet and save it as CSV.")
    if source.head.startswith(b"PK\x03\x04"):
        tally.row_word = "row"
        sheets = workbook_sheets(source, options.sheet, tally)
    elif source.head.startswith(b"PAR1\x15"):
        from rdr_stream.formats.files.sheets.typed import parquet_sheet

        tally.row_word = "row"
        sheets = [parquet_sheet(source, tally)]
    else:
        source.settle_encoding(options.encoding, task.tags.known)
        is_json = bool(options.format) or looks_like_json(source)
        records = records_sheet(source, tally) if is_json and not options.format else None
        if is_json and not records:
            from rdr_stream.formats.files.message_lines import MessageFile

            messages = MessageFile(source, task.tags, task.plant, options, tally)
            tally.form = f"messages in the {messages.settings.format} format"
            yield from messages.readings()
            return
        sheets = [records] if records else text_sheets(source, tally)
    yield from _table(sheets, task)


def _table(sheets: list[Sheet], task: _Task) -> Iterator[FileReadings]:
    tally = task.tally
    sheet, layout = _choose(sheets, task.tags, tally)
    tally.form = f"{'wide' if layout.tag is None else 'long'} table, {sheet.form}"
    if len(layout.groups) > 1:
        tally.note(
            f"there are {len(layout.groups)} columns of times, and each tag took the one beside it"
        )
    if layout.passed:
        tally.note(f"rows above the readings not used: {listed(layout.passed)}")
    if layout.unused:
        tally.note(f"columns not used: {listed(layout.unused)}")
        tally.other_tags = layout.unused if layout.tag is None else []
    return Table(sheet, layout, task.tags, task.plant, task.units, task.options, tally).readings()


def _choose(sheets: list[Sheet], tags: Tags, tally: Tally) -> tuple[Sheet, Layout]:
    """Return the first delimiter that gives a table of readings, or the only sheet that has one."""
    found, misfits = [], []
    for sheet in sheets:
        try:
            found.append((sheet, find_layout(sheet, tags, tally)))
        except NoTable as misfit:
            misfits.append(misfit)
        if found and sheet.delimiter:
            break
    if not found and not tags.open:
        found = list(islice(filter(None, (one_scan(sheet, tags, tally) for sheet in sheets)), 1))
    if not found:
        raise misfits[0] if misfits else tally.error("the workbook has no sheet of cells.")
    if len(found) > 1:
        raise tally.error(
            f"there are readings on {' and '.join(sheet.form for sheet, _ in found[:6])}. "
            "Choose one with --sheet."
        )
    return found[0]


def _nothing_read(tags: Tags, tally: Tally) -> InputError:
    if not tally.skipped:
        return tally.error("the file holds no readings. Check the export.")
    if list(tally.skipped) == [UNKNOWN_TAG]:
        found = [text.strip('"') for text in tally.skipped[UNKNOWN_TAG].examples]
        return tally.error(no_match(found, tags, "tag"))
    remedy = "Correct the first of these; rdr-stream reconcile --help lists the options."
    if OTHER_PLANT in tally.skipped:
        remedy = "The plant's name in the file and in the plant file must be the same."
    elif tally.form.startswith("messages"):
        remedy = (
            "If the messages are a gateway's, name their format with --format. "
            'From pandas, save with orient="records".'
        )
    return tally.error(
        "\n  ".join(["no reading could be used. Skipped:", *tally.skip_lines(), remedy])
    )
