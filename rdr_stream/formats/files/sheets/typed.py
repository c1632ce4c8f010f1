"""Tables whose columns have types: Parquet files and data frames."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from rdr_stream.formats.files.sheets.arrow import ArrowBlock
from rdr_stream.formats.files.sheets.sheet import (
    Block,
    Row,
    Sheet,
    library_errors,
    rows_a_block,
    text_of,
)
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import Tally, quoted

_ROWS_AT_A_TIME = 256


def _usual(column: Any) -> Any:
    """Give a column one of the few types that a block knows."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        values = _usual(column.dictionary)
        return values.take(column.indices)
    if pa.types.is_timestamp(kind):
        # A datetime holds no nanoseconds, and in UTC no hour comes twice.
        return column.cast(pa.timestamp("us", "UTC" if kind.tz else None), safe=False)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return column.cast(pa.string())
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        # Some programs do not mark their text as such.
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.string())
    if pa.types.is_float16(kind):
        return column.cast(pa.float64())
    if pa.types.is_primitive(kind) or pa.types.is_string(kind) or pa.types.is_decimal(kind):
        return column
    return pa.array(list(map(text_of, column.to_pylist())), pa.string())


def arrow_sheet(
    kind: str, names: list[str], batches: Callable[[int], Iterable[Any]], tally: Tally
) -> Sheet:
    """See record batches as a table. `batches` takes the most rows that one may have."""

    def blocks(size: int) -> Iterator[tuple[int, list[Any]]]:
        number = 1
        with library_errors(tally, kind):
            for batch in filter(len, batches(size)):
                columns = list(map(_usual, batch.columns))
                for column in columns:
                    column.validate(full=True)
                yield number, columns
                number += len(batch)

    def rows() -> Iterator[Row]:
        yield 0, names
        with library_errors(tally, kind):
            for number, columns in blocks(min(_ROWS_AT_A_TIME, rows_a_block(len(names)))):
                yield from enumerate(zip(*(c.to_pylist() for c in columns), strict=True), number)

    def parts(first_row: int, width: int) -> Iterator[Block | list[Row]]:
        for number, columns in blocks(rows_a_block(len(names))):
            block = ArrowBlock(np.arange(number, number + len(columns[0])), columns)
            yield (
                block.take(np.flatnonzero(block.rows >= first_row)) if number < first_row else block
            )

    return Sheet(kind, rows, None, parts)


def parquet_sheet(source: Source, tally: Tally) -> Sheet:
    import pyarrow.parquet

    def batches(size: int) -> Iterator[Any]:
        with source.binary() as stream:
            file = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            yield from file.iter_batches(size, use_threads=False)

    with source.binary() as stream, library_errors(tally, "Parquet"):
        schema = pyarrow.parquet.ParquetFile(stream).schema_arrow
    for field in schema:
        # Taken as numbers, these would pass for seconds.
        if "pandas.period" in f"{field.type} {field.metadata}":
            raise tally.error(
                f"{quoted(field.name)} holds pandas' periods. Save it after to_timestamp()."
            )
    return arrow_sheet("Parquet", schema.names, batches, tally)
