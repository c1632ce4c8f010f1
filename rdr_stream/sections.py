"""What every table of the settings file shares."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

FOLDER = "folder"
"""The key, in a validation's context, of the folder that relative paths start from."""


def _from_settings_folder(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get(FOLDER, Path()) / os.path.expanduser(path)


SettingsPath = Annotated[Path, Field(strict=False), AfterValidator(_from_settings_folder)]


class Section(BaseModel):
    """A table of the settings file."""

    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)
