"""TOML files checked by pydantic, with errors that a person can act on."""

import operator
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, asdict
from functools import cache, reduce
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeAlias, TypeVar, Union, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    create_model,
)

from ebse_can.errors import InputError, suggest
from ebse_can.files.frozen import After, Before, FrozenTable, Limits
from ebse_can.files.text import read_text

MAX_TOML_BYTES = 8 * 2**20
_MOST_ERRORS_SHOWN = 8


class Table(BaseModel):
    """A TOML table: no unknown keys, no guessing of types, no NaN."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


T = TypeVar("T", bound=Table | FrozenTable)
_Model: TypeAlias = type[Table] | type[FrozenTable]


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
    kind: type = model
    try:
        table: T = _validator(kind).validate_python(raw)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the news.
        found = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        lines = [
            f"{source}: {_place(within, each['loc'])}: {_explain(kind, each)}"
            for each in found[:_MOST_ERRORS_SHOWN]
        ]
        raise InputError("\n".join(lines)) from None
    return table


@cache
def _validator(model: _Model) -> TypeAdapter[Any]:
    return TypeAdapter(_for_pydantic(model))


def _for_pydantic(annotation: Any) -> Any:
    """The same annotation, with pydantic's own terms for those of `files.frozen`."""
    if isinstance(annotation, Limits):
        return Field(**{k: limit for k, limit in asdict(annotation).items() if limit is not None})
    if isinstance(annotation, Before):
        return BeforeValidator(annotation.check)
    if isinstance(annotation, After):
        return AfterValidator(annotation.check)
    if isinstance(annotation, type) and issubclass(annotation, FrozenTable):
        return _checked_and_frozen(annotation)
    origin, inner = get_origin(annotation), tuple(map(_for_pydantic, get_args(annotation)))
    if origin in (Union, UnionType):
        return reduce(operator.or_, inner)
    return origin[inner] if origin else annotation


def _checked_and_frozen(frozen: type[FrozenTable]) -> Any:
    """A pydantic model with the same keys checks the table, and hands its values on."""

    def before(raw: object) -> object:
        if isinstance(raw, dict):
            frozen.check_written(raw)
        return raw

    def after(checked: Table) -> FrozenTable:
        table = frozen(**vars(checked))
        table.check()
        return table

    keys: dict[str, Any] = {
        name: (_for_pydantic(key.annotation), ... if key.default is MISSING else key.default)
        for name, key in frozen.model_fields.items()
    }
    model = create_model(frozen.__name__, __base__=Table, **keys)
    return Annotated[model, BeforeValidator(before), AfterValidator(after)]


def _place(within: str, location: Sequence[int | str]) -> str:
    text = within + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location)
    return text.lstrip(".") or "top level"


def _explain(model: _Model, error: Mapping[str, Any]) -> str:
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


def _keys_at(model: _Model, location: Sequence[int | str]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_tables_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _tables_in(annotation: Any) -> Iterator[_Model]:
    if isinstance(annotation, type) and issubclass(annotation, Table | FrozenTable):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)
