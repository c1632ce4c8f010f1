"""Read a TOML file as people save it, and check it against a pydantic model."""

import codecs
import json
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ValidationError, WithJsonSchema

from rdr_stream.errors import InputError, did_you_mean

MAX_BYTES = 64 * 2**20

Model = TypeVar("Model", bound=BaseModel)

_SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("w", "week", "weeks"), 604800.0),
}
_DURATION_PART = re.compile(r"(\d+\.?\d*|\.\d+) *([a-z]+) *")
_LONGEST = 100 * 365 * 86400.0

_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{3}|[\xc2\xc3][\x80-\xbf]")

_SYNTAX_HINTS = (
    (r"^\s*```", "Remove the ``` lines around the text."),
    (r"[\u2018-\u201e]", 'Use straight quotes ("), not typographic ones.'),
    (r'"[^"]*\\[^"]*"', "Put text with backslashes in single quotes."),
    (r"=\s*-?\d+,\d{3},\d", "Write numbers without separators: 1000000 or 1e6."),
    (r"=\s*-?\d+,\d", "Write decimals with a point."),
    (r"=\s*(\d\d?:\d\d(?!:\d\d)|±|\+/?-)", 'Put such a value in quotes: "06:00", "±2".'),
    (r"=\s*(\(|\[[^\]\"']*\d *[-; ] *\d|\[[^\]]*\.\.)", "Write a list like [0, 2.5, 12]."),
    (r"=\s*[\d.]+ *[*^/x]+ *\d", "Write one number, such as 1e6, and no arithmetic."),
    (
        r'^[^"\'#]*("[^"]*"[^"\'#]*)*"[^"]*$',
        'Close the quotes, or put text with a " in single ones.',
    ),
    (r"\{.*[\w\"\]] +\w+ *=", "Put a comma between the keys in { }."),
    (r"\{[^=]*:", "Write key = value, with no colon."),
    (r"=\s*[\d.]+\s*(%|[a-df-z])", 'Put durations and percentages in quotes: "5s", "2%".'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*-?\.\d|\d\.\s*([,}]|$)", "Write a digit on both sides of the point: 0.5, 2.0."),
    (r"^\s*[^\s\"'=#\[]*([^\w\s\"'=#.\[-]|\s+\w)[^=]*=", "Put such a key in quotes."),
    (r"=\s*\[?\s*(?!true|false)[A-Za-z]", "Put text in quotes."),
    (r"\{[^}]*$|,\s*\}", "Keep a { } table on one line, with no comma at its end."),
)

_EXPECTED = {
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "list_type": "must be a list in [ ]",
    "string_type": "must be text in quotes",
    "float_type": "must be a number, without quotes",
    "float_parsing": "must be a number",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
}


def parse_duration(value: object) -> float:
    """Read "500ms", "2.5s", "1h30m" or a bare number as seconds. Raises ValueError."""
    seconds = math.nan
    if isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    elif isinstance(value, str) and 0 < len(text := value.strip().lower()) < 100:
        if re.fullmatch(r"\d+\.?\d*", text):
            seconds = float(text)
        elif not _DURATION_PART.sub("", text):
            parts = _DURATION_PART.findall(text)
            seconds = sum(float(number) * _SECONDS.get(unit, math.nan) for number, unit in parts)
    if not 0 <= seconds <= _LONGEST:
        raise ValueError(
            f'{_shown(value)} is not a duration. Write it like "500ms", "2.5s", "5m", "1h" or "1d"'
        )
    return float(seconds)


Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    WithJsonSchema({"type": ["string", "number"], "examples": ["500ms", "2.5s", "5m", "1h30m"]}),
]
"""A field that holds seconds, zero or more."""


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """Return the file's tables. UTF-8, UTF-16 and Windows-1252 all open, with any line ending."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_BYTES >> 20} MB. Split it.")
    text = re.sub(r"\r+\n?", "\n", _decode(raw, path)).rstrip("\x1a")
    try:
        return _parse(text)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise InputError(f"{path}: not valid TOML: {cause:.200}. {_hint(text, cause)}") from None


def _decode(raw: bytes, path: object) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        pass
    # Western text has its accents one by one. Any other code page would garble the tags.
    for number, line in enumerate(raw.splitlines(), 1):
        if _NOT_WESTERN.search(line.partition(b"#")[0]):
            raise InputError(
                f"{path}: line {number}: the file is neither UTF-8 nor Windows-1252. "
                "Save it as UTF-8."
            )
    return raw.decode("cp1252", "replace")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a page or a mail has no-break spaces, which nobody can see to mend.
        if "\xa0" not in text:
            raise
        return tomllib.loads(text.replace("\xa0", " "))


def _hint(text: str, cause: str) -> str:
    """Guess the remedy from the offending line, without showing it: it may hold a secret."""
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return "Each key and each [table] may stand only once."
    if cause.startswith("Cannot mutate"):
        return 'Put a name with a dot in quotes, as in "feed.Cu". A { } table cannot be added to.'
    found = re.search(r"at line (\d+)", cause)
    line = text.split("\n")[int(found[1]) - 1 if found else -1][:500]
    hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
    return next(hints, "Each line is a [table] or a key = value.")


def place(*keys: str | int) -> str:
    """Spell a path of keys as the file does: sensors."FI-101.PV".sigma, correlations[1].r."""
    parts = [
        f"[{key + 1}]"
        if isinstance(key, int)
        else "." + (key if re.fullmatch(r"[\w-]{1,80}", key) else _shown(key))
        for key in keys
    ]
    return "".join(parts).removeprefix(".")


def _shown(value: object) -> str:
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, str):
        return json.dumps(value[:80], ensure_ascii=not value[:80].isprintable())
    return str(value).lower()[:80]


def validate(model: type[Model], table: object, source: str, context: object = None) -> Model:
    """Build the model, or raise an InputError for the first mistake."""
    try:
        return model.model_validate(table, context=context)
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    # A misspelt key also leaves the right one missing, and is the better thing to report.
    error = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])
    keys = [key for key in error["loc"] if key != "[key]"]
    where = f"{place(*keys)}: " if keys else ""
    raise InputError(f"{source}: {where}{_explain(model, error)}")


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    kind, keys, value = error["type"], error["loc"], error["input"]
    if kind == "missing":
        is_plain = len(keys) == 1 and not _keys_at(model, [*keys, ""])
        return f"is missing. Add it{' above the first [table]' if is_plain else ''}."
    if kind == "model_type" and (known := _keys_at(model, keys)):
        return f"must be a table, but is {_shown(value)}. Its keys are {', '.join(known)}."
    if kind == "list_type" and isinstance(value, dict) and _keys_at(model, [*keys, 0]):
        return f"must be a list. Write [[{place(*keys)}]], with double brackets."
    if kind == "extra_forbidden":
        known = _keys_at(model, keys[:-1])
        homes = [top for top in _keys_at(model, []) if keys[-1] in _keys_at(model, [top, ""])]
        nearest = did_you_mean(str(keys[-1]), known)
        if len(homes) == 1 and homes[0] != keys[0]:
            nearest = f"; does it belong under [{homes[0]}]?"
        if nearest == "." and isinstance(value, dict) and len(keys) > 2:
            dotted = _shown(f"{keys[-2]}.{keys[-1]}")
            return f"unknown key. If {dotted} is one name, put it in quotes."
        return f"unknown key{nearest} The keys here are {', '.join(known)}."
    if kind == "value_error":
        message = str(error["ctx"]["error"])
        return message if message.endswith((".", "?")) else message + "."
    rule = _EXPECTED.get(kind) or re.sub(r"^\w+ should", "must", error["msg"])
    if kind in ("too_short", "too_long"):
        return rule.replace(" after validation", "") + "."
    is_secret = any(re.search("password|secret|token", str(key)) for key in keys[-1:])
    return f"{rule}." if is_secret else f"{rule}, but is {_shown(value)}."


def _keys_at(annotation: Any, path: Sequence[str | int]) -> list[str]:
    """List the keys that the table at `path` may hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
        if not path:
            return list(fields)
        if path[0] in fields:
            return _keys_at(fields[str(path[0])].annotation, path[1:])
        # In a union, pydantic puts the member's name or tag into the path.
        return _keys_at(annotation, path[1:])
    if get_origin(annotation) in (dict, list, tuple):
        path = path[1:]
    keys = (key for member in get_args(annotation) for key in _keys_at(member, path))
    return list(dict.fromkeys(keys))
