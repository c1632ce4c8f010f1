"""Tables of records in a snapshot, by column and by the name of each row.

A row is taken back wherever an edited plant still has its name.
"""

from collections.abc import Sequence
from typing import Any

from rdr_stream.arrays import Records


def store_rows(table: Records, names: Sequence[str]) -> dict[str, Any]:
    columns = {field: table[field].copy() for field in table.dtype.names}
    return {"names": list(names), "columns": columns}


def load_rows(state: dict[str, Any] | None, table: Records, names: Sequence[str]) -> None:
    if not state:
        return
    stored = {name: row for row, name in enumerate(state["names"])}
    rows = [row for row, name in enumerate(names) if name in stored]
    for field, column in state["columns"].items():
        table[field][rows] = column[[stored[names[row]] for row in rows]]
