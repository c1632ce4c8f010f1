"""Read the settings file, and lay the environment's RDR_ variables over it."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rdr_stream.daemon.settings import FORMAT, Settings
from rdr_stream.errors import InputError
from rdr_stream.sections import FOLDER
from rdr_stream.tomlfile import read_toml, validate
from rdr_stream.transports.mqtt.topics import overlaps

PREFIX = "RDR_"

_BIRTHS = ("NBIRTH", "DBIRTH")
_LISTS = ("plants", "brokers", "sources")
_SECRETS = ("password", "key_password", "token")


def load_settings(path: Path, environment: Mapping[str, str]) -> Settings:
    """Raises InputError. Relative paths, from either place, start at the file's folder."""
    table = read_toml(path)
    if "sensors" in table and "plants" not in table:
        raise InputError(
            f"{path}: this is a plant file. Give a settings file that names it: "
            f"plants = [{json.dumps(path.name)}], with [kafka] or [mqtt], and [[sources]]."
        )
    if isinstance(number := table.get("format"), int) and number > FORMAT:
        raise InputError(
            f"{path}: format: is {number}, and this release reads up to {FORMAT}. "
            "Use a newer release."
        )
    names = sorted(name for name in environment if _keys(name))
    for name in names:
        _override(table, name, environment[name])
    source = f"{path} with {', '.join(names)}" if names else str(path)
    return validate(Settings, table, source, {FOLDER: path.parent})


def doubts(settings: Settings) -> Iterator[str]:
    """Yield what is allowed, but would most likely leave the daemon waiting in silence."""
    filters = settings.topics_on("mqtt")
    for number, text in filters.items():
        place = f"sources[{number + 1}].topic: {text!r}"
        if "*" in text:
            yield f"{place} has a *, which is no wildcard. Use + for a level, # for the rest."
        elif text != text.strip():
            yield f"{place} begins or ends with a space, which MQTT counts as part of the topic."
        elif settings.sources[number].format == "sparkplug" and not any(
            overlaps(each, f"spBv1.0/+/{kind}/#") for each in filters.values() for kind in _BIRTHS
        ):
            yield f'{place} takes in no Sparkplug BIRTH. Use "spBv1.0/#" or "spBv1.0/GROUP/#".'


def stray_variables(environment: Mapping[str, str]) -> list[str]:
    """Return the variables that look like ours and set nothing."""
    return sorted(
        name
        for name in environment
        if name.startswith(PREFIX) and not name.startswith("RDR_TEST_") and not _keys(name)
    )


def _keys(name: str) -> list[str]:
    keys = name.removeprefix(PREFIX).lower().split("__")
    return keys if name.startswith(PREFIX) and keys[0] in Settings.model_fields else []


def _override(table: dict[str, Any], name: str, text: str) -> None:
    *parents, key = _keys(name)
    for parent, child in zip(parents, [*parents[1:], key], strict=False):
        table = _inside(table, parent, [] if child.isdecimal() else {}, name)
    if not isinstance(table, dict):
        raise InputError(f"{name}: that is a list. Name an entry's key, as RDR_SOURCES__1__TOPIC.")
    # A secret from the environment replaces the file's, whichever way each is given.
    if (secret := key.removesuffix("_file")) in _SECRETS:
        table.pop(secret, None)
        table.pop(f"{secret}_file", None)
    table[key] = _as_list(text) if key in _LISTS else text


def _inside(holder: Any, key: str, empty: Any, name: str) -> Any:
    """Return the table or list under `key`, making it if need be. Lists count from one."""
    if isinstance(holder, list):
        if not key.isdecimal() or not 0 < int(key) <= len(holder) + 1:
            raise InputError(
                f"{name}: {key!r} is no place in that list: use 1 to {len(holder) + 1}."
            )
        if int(key) > len(holder):
            holder.append(empty)
        found = holder[int(key) - 1]
    else:
        found = holder.setdefault(key, empty)
    if not isinstance(found, dict | list):
        raise InputError(f"{name}: {key} is not a table, so it has no keys. Check the name.")
    return found


def _as_list(text: str) -> Any:
    try:
        return json.loads(text) if text.lstrip().startswith("[") else text
    except (ValueError, RecursionError):
        return text  # Such as the broker "[::1]:9092".
