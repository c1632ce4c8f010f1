"""`rdr-stream schema`: JSON Schemas, made from the models that read the files and write results."""

import json
from enum import StrEnum
from typing import Annotated, Any

import typer

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


class Document(StrEnum):
    PLANT = "plant"
    SETTINGS = "settings"
    RESULT = "result"


def schema(
    document: Annotated[Document, typer.Argument(help="What the schema is to describe.")],
) -> None:
    """Print the JSON Schema of a plant file, a settings file or a result."""
    print(json.dumps({"$schema": _DIALECT, **_generate(document)}, indent=2))


def _generate(document: Document) -> dict[str, Any]:
    if document is Document.PLANT:
        from rdr_stream.plant.schema import PlantFile

        return PlantFile.model_json_schema()
    if document is Document.SETTINGS:
        from rdr_stream.daemon.settings import Settings

        return Settings.model_json_schema()

    import msgspec

    from rdr_stream.engine.result import Result

    return msgspec.json.schema(Result)
