"""Records of format 1 for `ebse-can safe`. They hold pickles, which are read here as plain data."""

import io
import pickle
from pathlib import Path
from typing import Any


class _Instance:
    """Stands in for any class, as those that were pickled may be gone."""

    def __init__(self, *arguments: object) -> None:
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module, name) if module == "datetime" else _Instance


def _plain(value: Any) -> Any:
    if isinstance(value, _Instance):
        return _plain(value.state.get("__dict__", value.state))
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list) else value


def values(index: dict[str, Any]) -> Any:
    return _Unpickler(io.BytesIO(bytes.fromhex(index["values"]))).load()


def network_file(folder: Path) -> Any:
    with (folder / "network.pickle").open("rb") as file:
        return _plain(_Unpickler(file).load().state["file"])
