"""Results in Arrow's columns, and as Parquet."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa

from rdr_stream.engine.result import RESULT_FORMAT
from rdr_stream.engine.results import Results
from rdr_stream.formats.files.arrow_arrays import texts_to_arrow, to_arrow
from rdr_stream.formats.files.results.columns import Columns, column_names, columns
from rdr_stream.plant.model import Plant

_GROUP_CELLS = 3_000_000
_FEWEST_ROWS = 50
"""The writer keeps a record of each column of each row group, so the groups must not be small."""


def arrays(part: Columns) -> list[Any]:
    """Return an array for each column. Words become a dictionary's."""
    cells = np.ascontiguousarray(part.cells.T)
    match part.kind:
        case "time":
            return [to_arrow(column, kind=pa.timestamp("us", "UTC")) for column in cells]
        case "flag":
            return [to_arrow(column > 0, column >= 0) for column in cells]
        case "word":
            words, codes = texts_to_arrow(part.words), cells.astype(np.int32)
            present = np.array(list(map(bool, part.words)))[cells] if "" in part.words else None
            indices = map(to_arrow, codes) if present is None else map(to_arrow, codes, present)
            return [pa.DictionaryArray.from_arrays(each, words, safe=False) for each in indices]
        case _:
            return list(map(to_arrow, cells, cells == cells))


@contextmanager
def parquet_writer(file: IO[bytes], plant: Plant) -> Iterator[Callable[[Results], None]]:
    """It must be given a block, if only an empty one."""
    import pyarrow.parquet

    names = column_names(plant)
    batches: list[Any] = []
    writer = None

    def write_group() -> None:
        nonlocal writer
        table = pa.Table.from_batches(batches)
        if writer is None:
            # Measured numbers hardly repeat, so a dictionary of them only costs time. Without
            # Arrow's own schema, the words are read back as plain text.
            words = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
            options = {"use_dictionary": words, "write_statistics": ["time", "seq"]}
            writer = pyarrow.parquet.ParquetWriter(
                file, table.schema, store_schema=False, **options
            )
            closing.enter_context(writer)
            writer.add_key_value_metadata({"format": str(RESULT_FORMAT), "plant": plant.name})
        writer.write_table(table)
        batches.clear()

    def write(results: Results) -> None:
        found: list[Any] = [None] * len(names)
        for part in columns(results):
            found[part.places] = arrays(part)
        batches.append(pa.RecordBatch.from_arrays(found, names))
        if sum(map(len, batches)) >= max(_GROUP_CELLS // len(names), _FEWEST_ROWS):
            write_group()

    with ExitStack() as closing:
        yield write
        if writer is None or any(map(len, batches)):
            write_group()
