"""The list of all settings, by dotted key, taken from the models that check them."""

from collections.abc import Iterator
from typing import get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from speden_hpc.settings.run import Settings


def table_of(field: FieldInfo) -> type[BaseModel] | None:
    """The model of a field that is a table of further settings."""
    is_list = get_origin(field.annotation) is tuple
    for kind in () if is_list else (field.annotation, *get_args(field.annotation)):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
    return None


def all_fields(model: type[BaseModel] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting and table. A table comes just before its contents, and after the settings beside it."""
    tables = {name: table_of(field) for name, field in model.model_fields.items()}
    for name, table in tables.items():
        if table is None:
            yield prefix + name, model.model_fields[name]
    for name, table in tables.items():
        if table is not None:
            yield prefix + name, model.model_fields[name]
            yield from all_fields(table, f"{prefix}{name}.")


def known_keys() -> list[str]:
    return [key for key, field in all_fields() if table_of(field) is None]
