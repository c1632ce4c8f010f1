"""What every table of the settings file shares."""

import os
from pathlib import Path
from typing import Annotated, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator

FOLDER = "folder"
"""The key, in a validation's context, of the folder that relative paths start from."""


def _from_settings_folder(path: Path, info: ValidationInfo) -> Path:
    if any(char in str(path) for char in "\b\t\n\f\r"):
        raise ValueError("a backslash in double quotes is an escape; put the path in single quotes")
    return (info.context or {}).get(FOLDER, Path()) / os.path.expanduser(path)


SettingsPath = Annotated[Path, Field(strict=False), AfterValidator(_from_settings_folder)]


class Section(BaseModel):
    """A table of the settings file."""

    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_flag_for_a_number(cls, given: object, info: ValidationInfo) -> object:
        kind = cls.model_fields[info.field_name or ""].annotation
        if isinstance(given, bool) and int in (kind, *get_args(kind)):
            raise ValueError(f"must be a whole number, but is {str(given).lower()}")
        return given
