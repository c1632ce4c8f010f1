"""A DataSet metric: a table with a row for each reading."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from rdr_stream.formats.messages.settings import DataSetColumns
from rdr_stream.formats.messages.sparkplug.wire import typed_value


class Row(NamedTuple):
    elements: Any
    columns: dict[str, tuple[int, int]]
    """The place and the data type of the column that holds each part of a reading."""
    problem: str | None = None

    def get(self, part: str) -> Any:
        """Return None for a null, and for a part that has no column. Raises ValueError."""
        if self.problem:
            raise ValueError(self.problem)
        if part not in self.columns:
            return None
        place, datatype = self.columns[part]
        if place >= len(self.elements):
            raise ValueError("a DataSet's row is shorter than its header")
        return typed_value(self.elements[place], datatype)


def rows(table: Any, wanted: DataSetColumns) -> Iterator[Row]:
    """A table that has neither the tag's nor the value's column is about something else."""
    names = [name.decode(errors="replace") for name in table.columns]
    if wanted.tag not in names and wanted.value not in names:
        return
    columns = {}
    for part, name in wanted.model_dump(exclude_none=True).items():
        if name not in names:
            yield Row((), {}, f"the DataSet has no column {name!r}, only {', '.join(names)!r:.150}")
            return
        place = names.index(name)
        columns[part] = place, table.types[place] if place < len(table.types) else 0
    yield from (Row(row.elements, columns) for row in table.rows)
