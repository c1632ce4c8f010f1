"""`rdr-stream schema`: JSON Schemas, made from the models that read the files and write results."""

import ast
import inspect
import json
from collections.abc import Iterator
from enum import StrEnum
from itertools import pairwise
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

        def model_schema(self, schema: Any) -> dict[str, Any]:
            generated = super().model_schema(schema)
            for key, text in _texts_under_keys(schema["cls"]):
                generated["properties"][key].setdefault("description", text)
            return generated

        def field_title_should_be_set(self, schema: Any) -> bool:
            return False

    return model.model_json_schema(schema_generator=WithoutNull)


def _texts_under_keys(model: type["BaseModel"]) -> Iterator[tuple[str, str]]:
    """pydantic can find these too, but only when a model is defined, which slows every start."""
    for table in (each for each in model.__mro__ if each.__module__.startswith("rdr_stream.")):
        [definition] = ast.parse(inspect.getsource(table)).body
        for statements in pairwise(ast.iter_child_nodes(definition)):
            match statements:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    if field := model.model_fields.get(name):
                        yield field.alias or name, inspect.cleandoc(text)
