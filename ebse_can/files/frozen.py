"""Tables as plain frozen objects, which a daemon can hold without loading pydantic.

A class says what its table may hold, and `files.tables.validate` checks a file against it.
"""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import MISSING, FrozenInstanceError, dataclass
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform, get_type_hints


@dataclass(frozen=True)
class Limits:
    """For `Annotated`. They mean what they do in pydantic's `Field`."""

    gt: float | None = None
    ge: float | None = None
    le: float | None = None
    min_length: int | None = None
    max_length: int | None = None
    allow_inf_nan: bool | None = None


@dataclass(frozen=True)
class Before:
    """For `Annotated`: takes a value as it was written. It returns one, or raises ValueError."""

    check: Callable[[Any], Any]


@dataclass(frozen=True)
class After:
    """The same, for a value that has been found to be of the right type."""

    check: Callable[[Any], Any]


class Key(NamedTuple):
    annotation: Any
    default: Any  # MISSING if the key is required


@dataclass_transform(kw_only_default=True, frozen_default=True)
class FrozenTable:
    """Making one directly checks no value. What starts with `model_` works as in pydantic."""

    model_fields: ClassVar[dict[str, Key]] = {}

    def __init_subclass__(cls) -> None:
        cls.model_fields = {
            name: Key(annotation, getattr(cls, name, MISSING))
            for name, annotation in get_type_hints(cls, include_extras=True).items()
            if name != "model_fields"
        }

    def __init__(self, **values: Any) -> None:
        for name, key in self.model_fields.items():
            if name not in values and key.default is MISSING:
                raise TypeError(f"{type(self).__name__} needs {name}")
            vars(self)[name] = values.pop(name) if name in values else copy(key.default)
        if values:
            raise TypeError(f"{type(self).__name__} has no {', '.join(values)}")

    @classmethod
    def check_written(cls, raw: dict[str, Any]) -> None:
        """Raise ValueError for a mistake that is to be named before any key is checked."""

    def check(self) -> None:
        """Raise ValueError if keys that are each right do not go together."""

    def model_copy(self, *, update: Mapping[str, Any] | None = None) -> Self:
        return type(self)(**{**vars(self), **(update or {})})

    def model_dump(
        self, *, exclude: Collection[str] = (), exclude_defaults: bool = False
    ) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, FrozenTable):
                return value.model_dump(exclude_defaults=exclude_defaults)
            if isinstance(value, dict):
                return {name: plain(each) for name, each in value.items()}
            return [plain(each) for each in value] if isinstance(value, list) else value

        return {
            name: plain(value)
            for name, value in vars(self).items()
            if name not in exclude
            and not (exclude_defaults and value == self.model_fields[name].default)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In an earlier release's record for `ebse-can safe`, tables are pydantic models."""
        FrozenTable.__init__(self, **state.get("__dict__", state))

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name!r}")

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        keys = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({keys})"
