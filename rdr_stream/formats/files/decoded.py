"""Readings that were decoded one by one, in columns."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from rdr_stream.engine.reading import QUALITIES, Reading
from rdr_stream.formats.files.layout.names import PlantFilter, Tags
from rdr_stream.formats.files.ordering import FileReadings
from rdr_stream.formats.files.tally import UNKNOWN_TAG, Tally, quoted

_BATCH = 4096


def in_columns(
    readings: Iterable[tuple[int, Reading]], tags: Tags, plants: PlantFilter, tally: Tally
) -> Iterator[FileReadings]:
    """Gather the plant's readings, each given with its row. Tags must look the same."""
    stream = iter(readings)
    while batch := list(islice(stream, _BATCH)):
        kept = []
        for row, reading in batch:
            tag = reading.tag if tags.open or reading.tag in tags.known else tags.alike(reading.tag)
            if tag is None:
                tally.skip(UNKNOWN_TAG, row, quoted(reading.tag))
            elif reading.plant and not plants.admits(reading.plant):
                plants.skip(reading.plant, row)
            else:
                kept.append((row, tags.number(tag), reading))
        yield FileReadings(
            np.array([number for _, number, _ in kept], np.int64),
            np.array([reading.time for _, _, reading in kept], float),
            np.array([reading.value for _, _, reading in kept], float),
            np.array([QUALITIES.index(reading.quality) for _, _, reading in kept], np.int8),
            np.array([row for row, _, _ in kept], np.int64),
        )
