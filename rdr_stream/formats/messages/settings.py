"""The settings that say how one source spells its readings."""

from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from rdr_stream.formats.messages.paths import Path, TagTemplate
from rdr_stream.formats.quality import Convention

FormatName = Literal["rdr", "kepware", "telegraf", "opcua", "sparkplug", "umh", "number", "json"]

_PATHS = ("tag", "time", "value", "quality")

# Each format's defaults. It takes the keys that it lists here, and no others.
_PRESETS: dict[FormatName, dict[str, str | None]] = {
    "rdr": {},
    "json": {"tag": "$key", "time": None, "value": "value", "quality": None},
    "umh": {"tag": "$key", "time": "timestamp_ms", "value": "value", "quality": None},
    "kepware": {
        "tag": "values.*.id",
        "time": "values.*.t",
        "value": "values.*.v",
        "quality": "values.*.q",
    },
    "telegraf": {
        "tag": "$name",
        "time": "timestamp",
        "value": "fields.*",
        "quality": "fields.Quality",
    },
    "opcua": {"tag": "$name"},
    "sparkplug": {"tag": "$name"},
    "number": {"tag": "$key"},
}
_CONVENTIONS: dict[FormatName, Convention] = {"opcua": "opc-ua", "sparkplug": "opc-da"}


class FormatSettings(BaseModel):
    """A named format, and any of its parts that this source spells another way."""

    model_config = ConfigDict(extra="forbid")

    format: FormatName = Field("rdr", description="How the messages are encoded.")
    tag: str | None = Field(
        None, description="Where the tag is: a path, $topic, $key, $name, or several in braces."
    )
    time: str | None = Field(None, description="Path to the timestamp.")
    value: str | None = Field(None, description="Path to the value; * stands for every member.")
    quality: str | None = Field(None, description="Path to the quality.")
    quality_codes: Convention | None = Field(
        None, description="How to read a quality that is a number."
    )
    time_zone: str = Field("UTC", description="The zone of timestamps that name none.")

    def path(self, part: str) -> str | None:
        """Return where a part of a reading lies: as set, or else as the format has it."""
        return getattr(self, part) or _PRESETS[self.format].get(part)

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

    @field_validator("time", "value", "quality")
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

    @model_validator(mode="after")
    def _check_paths_fit_format(self) -> Self:
        for part in _PATHS:
            if getattr(self, part) is not None and part not in _PRESETS[self.format]:
                raise ValueError(
                    f'format "{self.format}" has no setting "{part}"; remove it, '
                    'or describe the messages with format = "json"'
                )
        paths = TagTemplate(self.path("tag") or "$name").paths
        paths += [Path.parse(text) for part in ("time", "quality") if (text := self.path(part))]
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
