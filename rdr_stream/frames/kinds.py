"""The frames of pandas, Polars and Arrow, all seen as Arrow's tables."""

from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rdr_stream.errors import InputError
from rdr_stream.formats.files.arrow_arrays import to_arrow
from rdr_stream.formats.files.layout.names import Tags, is_time_name

Library = Literal["pandas", "polars", "arrow"]

UTC_TIME = pa.timestamp("us", "UTC")

_SHORT_CHUNK = 2000


class Kind(NamedTuple):
    """What the frames of results are to be like, so that they line up with the readings."""

    library: Library
    time: Any = UTC_TIME
    zone: str | None = None
    """The zone of times that name none."""

    def frame(self, table: Any, *, by_time: bool = False) -> Any:
        """Convert a table. In pandas, `by_time` makes its first column the index."""
        columns = [self._times(c) if c.type == UTC_TIME else c for c in table.columns]
        table = pa.table(columns, names=table.column_names)
        if self.library == "pandas":
            frame = table.to_pandas()
            return frame.set_index(table.column_names[0]) if by_time else frame
        return import_module("polars").from_arrow(table) if self.library == "polars" else table

    def _times(self, column: Any) -> Any:
        if not self.time.tz and self.zone:
            column = pc.local_timestamp(column.cast(pa.timestamp("us", self.zone)))
        try:
            return column.cast(self.time)
        except pa.ArrowInvalid:  # The scans are finer than the readings' unit.
            return column.cast(pa.timestamp("us", self.time.tz))


def library_of(data: object) -> Library | None:
    homes = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "pandas" in homes:
        return "pandas"
    return "polars" if "polars" in homes else "arrow" if "pyarrow" in homes else None


def usual_library() -> Library:
    return "pandas" if find_spec("pandas") else "arrow"


def as_table(data: Any, tags: Tags) -> Any:
    """Return a frame as a table with a column of times, in which NaN is null."""
    library, index = library_of(data), None
    try:
        if library == "pandas":
            table, index = _from_pandas(data)
        elif library == "polars":
            table = data.lazy().collect().to_arrow()
        elif library or isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__"):
            table = pa.table(data)
        else:
            raise TypeError(f"it is of type {type(data).__name__}")
    except (pa.ArrowException, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"the readings are no table ({str(error)[:200]}). Give a frame of pandas, Polars or "
            "Arrow, or the path of a file."
        ) from None
    table = pa.table(list(map(_cleaned, table.columns)), names=table.column_names)
    if table.num_columns and _lacks_time(table, tags):
        index = np.arange(len(table)) if index is None else index
        table = table.add_column(0, "elapsed", to_arrow(index))
    return table


def time_type(table: Any) -> Any:
    return next((kind for kind in table.schema.types if pa.types.is_timestamp(kind)), UTC_TIME)


def _from_pandas(frame: Any) -> tuple[Any, Any]:
    """Return the table, and the index if it is only numbers without a name."""
    pandas = import_module("pandas")
    if isinstance(frame, pandas.Series):
        frame = frame.to_frame("value" if frame.index.nlevels > 1 else frame.name)
    # A pivot leaves a level that says the same above every tag.
    levels = [frame.columns.get_level_values(n) for n in range(frame.columns.nlevels)]
    levels = [level for level in levels if len(set(level) - {""}) > 1] or levels[-1:]
    names = [
        " ".join(map(str, parts)).strip() if any(map(str, parts)) else str(whole[:1] and whole[0])
        for whole, *parts in zip(frame.columns, *levels, strict=True)
    ]
    columns, numbers = [column for _, column in frame.items()], None
    for n in reversed(range(frame.index.nlevels)):
        level = frame.index.get_level_values(n)
        if isinstance(level, pandas.PeriodIndex):
            level = level.to_timestamp()
        if level.name is None and level.dtype.kind in "iuf":
            numbers = level.to_numpy(float)
        elif str(level.name) not in names:
            names.insert(0, str(level.name or ("time" if level.dtype.kind in "Mm" else "")))
            columns.insert(0, level)
    return pa.table(list(map(_pandas_column, columns)), names=names), numbers


def _pandas_column(column: Any) -> Any:
    if str(column.dtype).startswith("period"):
        column = import_module("pandas").PeriodIndex(column).to_timestamp()
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # Such as "Bad Input" among numbers.
        cells = zip(column, column.isna(), strict=True)
        return pa.array([None if missing else str(cell) for cell, missing in cells], pa.string())


def _cleaned(column: Any) -> Any:
    if column.num_chunks > 1 and len(column) < _SHORT_CHUNK * column.num_chunks:
        column = column.combine_chunks()  # Each chunk would be a block.
    if pa.types.is_duration(column.type):
        return pc.divide(column.cast(pa.duration("us"), safe=False).cast(pa.int64()), 1e6)
    if column.type in (pa.float32(), pa.float64()) and pc.any(nan := pc.is_nan(column)).as_py():
        return pc.if_else(nan, None, column)
    return column


def _lacks_time(table: Any, tags: Tags) -> bool:
    """Tell a frame of nothing but tags and other numbers, whose rows are then the scans."""
    others = [field for field in table.schema if not tags.in_header(field.name)]
    return (
        tags.in_header(table.column_names[0]) is not None
        and not any(is_time_name(field.name) for field in others)
        and all(is_number(field.type) for field in others)
        and not any(pa.types.is_temporal(kind) for kind in table.schema.types)
    )


def is_number(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)
