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
    rows, count = part.cells.shape
    cells = part.cells.T.ravel()
    match part.kind:
        case "time":
            whole = to_arrow(cells, kind=pa.timestamp("us", "UTC"))
        case "flag":
            whole = to_arrow(cells > 0, cells >= 0)
        case "word":
            present = np.array(list(map(bool, part.words)))[cells] if "" in part.words else None
            codes, words = to_arrow(cells.astype(np.int32), present), texts_to_arrow(part.words)
            whole = pa.DictionaryArray.from_arrays(codes, words, safe=False)
        case _:
            whole = to_arrow(cells, cells == cells)
    return [whole.slice(n * rows, rows) for n in range(count)]


def _options(schema: Any) -> dict[str, Any]:
    """Estimates have every digit and never repeat, so trying to pack them only costs time."""
    estimates = (".value", ".offset", ".offset_sigma")
    return {
        "use_dictionary": [field.name for field in schema if pa.types.is_dictionary(field.type)],
        "compression": {n: "none" if n.endswith(estimates) else "snappy" for n in schema.names},
        "write_statistics": ["time", "seq"],
        "write_batch_size": 1 << 14,
        "store_schema": False,  # Words are then read back as plain text.
    }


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
            writer = pyarrow.parquet.ParquetWriter(file, table.schema, **_options(table.schema))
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
