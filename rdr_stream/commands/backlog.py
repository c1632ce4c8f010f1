"""The options by which `reconcile` takes its readings from Kafka."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rdr_stream.errors import InputError
from rdr_stream.formats.files.options import FileOptions
from rdr_stream.formats.files.tally import Tally, printable
from rdr_stream.times import parse_time

if TYPE_CHECKING:
    from rdr_stream.formats.files.reader import DataFile
    from rdr_stream.plant.model import Plant


@dataclass(frozen=True, slots=True)
class Backlog:
    settings: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            readable=False,
            help="In place of DATA, read the Kafka sources of these daemon settings.",
        ),
    ] = None
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="With --settings: the first reading's time."),
    ] = None
    end: Annotated[
        str | None,
        typer.Option("--to", metavar="TIME", help="With --settings: the time to stop before."),
    ] = None

    def inputs(self, paths: list[Path], options: FileOptions) -> list[Path]:
        """Return further plant files and then the data, for which the settings file may stand."""
        if self.settings is None:
            if self.start or self.end:
                raise InputError("--from and --to are for reading Kafka. Add --settings FILE.")
            if not paths:
                raise InputError("DATA is missing. Name a file of readings, or add --settings.")
            return paths
        if data := [path for path in paths if path.suffix.lower() != ".toml"]:
            raise InputError(f"{data[0]}: give either DATA or --settings, not both.")
        self._times(options)
        return [*paths, self.settings]

    def read(
        self, plant: "Plant", options: FileOptions, advance: Callable[[int], None]
    ) -> AbstractContextManager["DataFile"]:
        from rdr_stream.daemon.reading.backlog import readings_between
        from rdr_stream.formats.files.reader import read_readings

        assert self.settings is not None
        tally = Tally(printable(str(self.settings)))
        readings = readings_between(self.settings, plant, *self._times(options), tally)
        return read_readings(readings, plant, tally, advance)

    def _times(self, options: FileOptions) -> tuple[float, float]:
        from rdr_stream.formats.files.times.clock import given_zone

        zone = given_zone(options.timezone or "UTC")

        def read(flag: str, text: str | None, default: float) -> float:
            try:
                return default if text is None else parse_time(text, zone)
            except ValueError as error:
                raise InputError(f"{flag}: {error}. Write it as 2026-03-01T08:00:00Z.") from None

        start, end = read("--from", self.start, 0.0), read("--to", self.end, math.inf)
        if start >= end:
            raise InputError("--from is not before --to. Swap them.")
        return start, end
