"""Options that belong together, declared once as a dataclass."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer a dataclass parameter's fields as options, and give the command the whole."""
    shown: list[inspect.Parameter] = []
    groups: dict[str, tuple[Any, list[str]]] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        members = [parameter]
        if isinstance(kind := parameter.annotation, type) and is_dataclass(kind):
            members = list(inspect.signature(kind).parameters.values())
            groups[name] = kind, [member.name for member in members]
        shown += (member.replace(kind=member.KEYWORD_ONLY) for member in members)

    @wraps(command)
    def grouped(**given: Any) -> None:
        wholes = {
            name: kind(**{field: given.pop(field) for field in fields})
            for name, (kind, fields) in groups.items()
        }
        command(**given, **wholes)

    grouped.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    grouped.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return grouped
