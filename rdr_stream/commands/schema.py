"""`rdr-stream schema`: JSON Schemas, made from the models that read the files and write results."""

import json
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from pydantic import BaseModel

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


class Document(StrEnum):
    PLANT = "plant"
    SETTINGS = "settings"
    RESULT = "result"


def schema(
    document: Annotated[Document, typer.Argument(help="What the schema is to describe.")],
) -> None:
    """Print the JSON Schema of a plant, settings or a result."""
    print(json.dumps({"$schema": _DIALECT, **_generate(document)}, indent=2))


def _generate(document: Document) -> dict[str, Any]:
    if document is Document.PLANT:
        from rdr_stream.plant.schema import PlantFile

        return _of_toml_file(PlantFile)
    if document is Document.SETTINGS:
        from rdr_stream.daemon.settings import Settings

        return _of_toml_file(Settings)

    import msgspec

    from rdr_stream.engine.result import Result

    return msgspec.json.schema(Result)


def _of_toml_file(model: type["BaseModel"]) -> dict[str, Any]:
    from pydantic.json_schema import GenerateJsonSchema

    class WithoutNull(GenerateJsonSchema):
        """TOML has no null, so an editor must not offer one: a key is simply left out."""

        def nullable_schema(self, schema: Any) -> dict[str, Any]:
            return self.generate_inner(schema["schema"])

        def default_schema(self, schema: Any) -> dict[str, Any]:
            generated = super().default_schema(schema)
            if generated.get("default") is None or isinstance(generated["default"], dict):
                generated.pop("default", None)
            return generated

        def field_title_should_be_set(self, schema: Any) -> bool:
            return False

    return model.model_json_schema(schema_generator=WithoutNull)
