"""What the commands that read a data file share: its options, and a progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from rdr_stream.formats.files.options import DecimalMark, FileOptions, QualityCodes, TimeFormat

DATA_HELP = (
    "Readings: a long or wide table (CSV, xlsx, Parquet) or JSON Lines, packed or not; "
    "- is standard input."
)
Data = Annotated[Path, typer.Argument(metavar="DATA", readable=False, help=DATA_HELP)]
Timezone = Annotated[
    str | None,
    typer.Option(
        metavar="ZONE",
        help="The zone of times that name none, such as Europe/Berlin. [default: UTC]",
    ),
]
Times = Annotated[
    TimeFormat | None, typer.Option(help="How to read times such as 01/03/26 or 46082.5.")
]
Decimal = Annotated[DecimalMark | None, typer.Option(help="The decimal mark.")]
Quality = Annotated[
    QualityCodes | None,
    typer.Option(
        help="Which quality code is good: 0 (opc-ua), 192 (opc-da), 1 (boolean) or any (ignore)."
    ),
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1251.")
]
SheetName = Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet.")]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="NAME",
        help="DATA holds messages in this format, such as kepware, or as a .toml file describes.",
    ),
]


@dataclass(frozen=True, slots=True)
class Flags(FileOptions):
    """The options as a command declares them, under `groups.with_groups`."""

    timezone: Timezone = None
    time_format: Times = None
    decimal: Decimal = None
    quality: Quality = None
    encoding: Encoding = None
    sheet: SheetName = None
    format: Format = None


@contextmanager
def progress(
    label: str, total: int | None = None, *, shown: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes each further number of readings. It shows only on a terminal."""
    if not (shown and sys.stderr.isatty()):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    bar = Progress(
        *Progress.get_default_columns(),
        TextColumn("{task.completed:,} readings"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    with bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
