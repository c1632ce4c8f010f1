"""The settings that say how one source spells its readings."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, WithJsonSchema, field_validator, model_validator

from rdr_stream.formats.messages.avro import read_schema_file
from rdr_stream.formats.messages.paths import Path, TagTemplate
from rdr_stream.formats.quality import Convention
from rdr_stream.sections import Section, SettingsPath
from rdr_stream.tomlfile import parse_duration

FormatName = Literal[
    "rdr", "kepware", "telegraf", "opcua", "sparkplug", "umh", "number", "json", "avro", "influx"
]

_PATHS = ("tag", "time", "time_fraction", "value", "quality", "errors")
_MAPPED: dict[str, str | None] = dict.fromkeys(_PATHS)
_TELEGRAF = {"tag": "$name", "time": "timestamp", "value": "fields.*", "quality": "fields.Quality"}

# Each format's defaults. It takes the keys that it lists here, and no others.
_PRESETS: dict[FormatName, Mapping[str, str | None]] = {
    "rdr": {},
    "json": _MAPPED | {"tag": "$key", "value": "value"},
    "avro": _MAPPED | {"tag": "tag", "time": "time", "value": "value", "quality": "quality"},
    "umh": _MAPPED | {"tag": "$key", "time": "timestamp_ms", "value": "value"},
    "kepware": _MAPPED
    | {"tag": "values.*.id", "time": "values.*.t", "value": "values.*.v", "quality": "values.*.q"},
    "telegraf": _MAPPED | _TELEGRAF,
    "influx": _MAPPED | _TELEGRAF,
    "opcua": {"tag": "$name"},
    "sparkplug": {"tag": "$name"},
    "number": {"tag": "$key"},
}
_CONVENTIONS: dict[FormatName, Convention] = {"opcua": "opc-ua", "sparkplug": "opc-da"}


def _leads(given: object) -> dict[str, float]:
    """Read one signed duration, or a table of them by tag."""
    leads = {}
    for tag, lead in given.items() if isinstance(given, dict) else [("*", given)]:
        if isinstance(lead, dict):
            raise ValueError(f'put a tag that has dots in quotes, as in "{tag}.PV" = "20s"')
        text = str(lead).strip().replace("−", "-")
        size = parse_duration(text[1:] if text.startswith(("+", "-")) else lead)
        leads[tag] = -size if text.startswith("-") else size
    return leads


def _by_schema_id(given: object) -> object:
    if isinstance(given, dict) and not all(key == "*" or key.isdecimal() for key in given):
        raise ValueError('give one file, or one for each schema id: { 7 = "a.avsc", 8 = "b.avsc" }')
    return given if isinstance(given, dict) else {"*": given}


def _one_or_table(*kinds: str) -> WithJsonSchema:
    one: dict[str, Any] = {"type": list(kinds)}
    return WithJsonSchema({"anyOf": [one, {"type": "object", "additionalProperties": one}]})


class DataSetColumns(Section):
    """The columns of a Sparkplug DataSet that has a row for each reading."""

    tag: str
    value: str
    time: str | None = None
    quality: str | None = None


class FormatSettings(Section):
    """A named format, and any of its parts that this source spells another way."""

    format: FormatName = Field("rdr", description="How the messages are encoded.")
    tag: str | None = Field(
        None, description="Where the tag is: a path, $topic, $key, $name, or several in braces."
    )
    time: str | None = Field(None, description="Path to the timestamp.")
    time_fraction: str | None = Field(None, description="Path to the part below one second.")
    fraction_unit: Literal["ns", "us", "ms"] = Field("ns", description="Of time_fraction.")
    value: str | None = Field(None, description="Path to the value; * stands for every member.")
    quality: str | None = Field(None, description="Path to the quality.")
    errors: str | None = Field(
        None, description="Path to the tags that failed, or to an entry's own error."
    )
    quality_codes: Convention | None = Field(
        None, description="How to read a quality that is a number."
    )
    time_zone: str = Field("UTC", description="The zone of timestamps that name none.")
    clock_ahead: Annotated[
        dict[str, float], BeforeValidator(_leads), _one_or_table("string", "number")
    ] = Field({}, description="How fast the source's clock is, for all tags or by tag.")
    schema_file: Annotated[
        dict[str, SettingsPath], BeforeValidator(_by_schema_id), _one_or_table("string")
    ] = Field({}, description="The writer's Avro schema, or a table of them by schema id.")
    framing: Literal["confluent", "none"] = Field(
        "confluent", description="Whether Avro comes after a zero byte and a schema id."
    )
    dataset: DataSetColumns | None = None

    def path(self, part: str) -> str | None:
        """Return where a part of a reading lies: as set, or else as the format has it."""
        return getattr(self, part) or _PRESETS[self.format].get(part)

    @property
    def is_mapped(self) -> bool:
        """Whether any path is set."""
        return any(getattr(self, part) for part in _PATHS)

    @property
    def convention(self) -> Convention | None:
        return self.quality_codes or _CONVENTIONS.get(self.format)

    @property
    def has_timestamps(self) -> bool:
        """Whether messages say when they were measured. If not, their arrival dates them."""
        return self.format not in ("number", "json") or self.time is not None

    @field_validator("tag")
    @classmethod
    def _check_template(cls, text: str | None) -> str | None:
        if text is not None:
            TagTemplate(text)
        return text

    @field_validator(*_PATHS[1:])
    @classmethod
    def _check_path(cls, text: str | None) -> str | None:
        if text is not None:
            Path.parse(text)
        return text

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'"{name}" is not a time zone such as "Europe/Berlin"') from None
        return name

    @field_validator("schema_file")
    @classmethod
    def _check_schemas(cls, files: dict[str, Any]) -> dict[str, Any]:
        for file in files.values():
            read_schema_file(file)
        return files

    @model_validator(mode="after")
    def _check_keys_fit_together(self) -> Self:
        if self.dataset and self.format != "sparkplug":
            raise ValueError('dataset is a setting of format = "sparkplug"; remove it')
        if self.framing == "none" and list(self.schema_file) != ["*"]:
            raise ValueError('with framing = "none" a message names no schema; set one schema_file')
        if not self.has_timestamps and (self.clock_ahead or self.time_fraction):
            key = "clock_ahead" if self.clock_ahead else "time_fraction"
            raise ValueError(f"{key} needs timestamps, and these readings are dated by arrival")
        return self

    @model_validator(mode="after")
    def _check_paths_fit_format(self) -> Self:
        for part in _PATHS:
            if getattr(self, part) is not None and part not in _PRESETS[self.format]:
                raise ValueError(
                    f'format "{self.format}" has no setting "{part}"; remove it, '
                    'or describe the messages with format = "json"'
                )
        paths = TagTemplate(self.path("tag") or "$name").paths
        beside = (self.path(part) for part in ("time", "time_fraction", "quality"))
        failed = self.errors and self.errors.removesuffix(".*").removesuffix("[*]")
        paths += [Path.parse(text) for text in (*beside, failed) if text]
        value = self.path("value")
        if value is None and paths and self.format != "opcua":
            raise ValueError(
                f'format "{self.format}" has no field "{paths[0].text}"; '
                "build the tag from $topic, $key and $name"
            )
        stars = Path.parse(value).steps.count("*") if value else 0
        for path in paths:
            if path.steps.count("*") > stars:
                raise ValueError(f'"{path.text}" has more * than the path to the value')
        return self
