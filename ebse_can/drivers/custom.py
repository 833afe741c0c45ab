"""Users' own driver classes, by import path or by entry point."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ebse_can.errors import InputError, suggest


def installed(section: str) -> dict[str, str]:
    """The entry points of the group `ebse_can.sensors` or `ebse_can.actuators`."""
    from importlib.metadata import entry_points  # noqa: PLC0415 (1.5 MB, and few daemons need it)

    return {point.name: point.value for point in entry_points(group=f"ebse_can.{section}")}


def import_path(name: str, section: str) -> str:
    """The "module:Class" that a driver's name stands for."""
    return name if ":" in name else installed(section)[name]


def load_class(name: str, section: str, folder: Path, options: dict[str, Any]) -> Callable[[], Any]:
    """`name` is "module:Class", with the module installed or in `folder`, or an entry point."""
    module, _, attribute = import_path(name, section).partition(":")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        loaded = importlib.import_module(module)
    except Exception as error:  # importing runs the user's code
        cure = f"Install the module, or put it in {folder}."
        if isinstance(error, OSError) and not os.access(os.curdir, os.W_OK):
            cure = "Start in a folder that is writable: lgpio, for one, makes a pipe there."
        raise InputError(f"driver: cannot load {name!r}: {error!r}. {cure}") from None
    if (found := getattr(loaded, attribute, None)) is None:
        cure = suggest(attribute, dict(inspect.getmembers(loaded, inspect.isclass)))
        raise InputError(f"driver: {module} has no {attribute!r}. {cure}")
    method = "read" if section == "sensors" else "write"
    if not callable(found) or (inspect.isclass(found) and not hasattr(found, method)):
        raise InputError(f"driver: {name!r} is not a class with a {method}() method. Add one.")
    try:
        inspect.signature(found).bind(**options)
    except TypeError as error:
        raise InputError(
            f"options: {name} cannot take them: {error}. Give what its __init__ asks for."
        ) from None
    return partial(found, **options)
