"""TOML files checked by pydantic, with errors that a person can act on."""

import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ebse_can.errors import InputError, suggest
from ebse_can.files.text import read_text

MAX_TOML_BYTES = 8 * 2**20
_MOST_ERRORS_SHOWN = 8


class Table(BaseModel):
    """A TOML table: no unknown keys, no guessing of types, no NaN."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


T = TypeVar("T", bound=Table)


def toml_text(path: Path) -> str:
    """An accent is the same however it is composed, so that names and fingerprints are too."""
    return unicodedata.normalize("NFC", read_text(path, MAX_TOML_BYTES))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(toml_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Correct the syntax there: text goes in straight "
            "quotes (single ones around a backslash), and numbers have a decimal point."
        ) from None


def validate(model: type[T], raw: Mapping[str, Any], source: object, within: str = "") -> T:
    """Check `raw` against `model`. `within` is the key of `raw` in its file."""
    try:
        return model.model_validate(raw)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the news.
        found = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        lines = [
            f"{source}: {_place(within, each['loc'])}: {_explain(model, each)}"
            for each in found[:_MOST_ERRORS_SHOWN]
        ]
        raise InputError("\n".join(lines)) from None


def _place(within: str, location: Sequence[int | str]) -> str:
    text = within + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location)
    return text.lstrip(".") or "top level"


def _explain(model: type[Table], error: Mapping[str, Any]) -> str:
    kind, location = error["type"], error["loc"]
    if kind == "missing":
        return "this key is required. Add it."
    if kind == "extra_forbidden":
        return f"unknown key. {suggest(str(location[-1]), _keys_at(model, location[:-1]))}"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "list_type":
        return (
            f"found {error['input']!r:.60}, but it should be a list. Write a vector as [1, 2], "
            "and a matrix by rows, as [[1], [2]]."
        )
    wanted = "should be a table" if kind == "model_type" else error["msg"].removeprefix("Input ")
    return f"found {error['input']!r:.60}, but it {wanted}. Correct the value."


def _keys_at(model: type[Table], location: Sequence[int | str]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_tables_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)
