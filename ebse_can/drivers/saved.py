"""Saving the source of a user's driver, and importing it from there once the file has changed."""

import ast
import contextlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

_MOST_BYTES = 4 * 2**20  # of one package; a larger one is a library, and stays where it is


class SavedModule(NamedTuple):
    path: str
    source: str


def save_modules(module: str, folder: Path) -> dict[str, SavedModule]:
    """The driver's module or package, and those in `folder` that it imports. Nothing is run."""
    top = module.partition(".")[0]
    saved: dict[str, SavedModule] = {}
    specs, seen = [_installed(top) or PathFinder.find_spec(top, [str(folder)])], {top}
    while specs:
        found = _read_package(specs.pop())
        saved |= found
        for name in {name for each in found.values() for name in _imports(each.source)} - seen:
            seen.add(name)
            if (spec := PathFinder.find_spec(name, [str(folder)])) and _is_used(spec):
                specs.append(spec)
    return saved


def _installed(name: str) -> ModuleSpec | None:
    with contextlib.suppress(ImportError, ValueError):
        return importlib.util.find_spec(name)
    return None


def _is_used(spec: ModuleSpec) -> bool:
    """The agent's folder comes last on the path, so an installed module hides its namesake."""
    first = _installed(spec.name)
    return first is None or first.origin == spec.origin


def _read_package(spec: ModuleSpec | None) -> dict[str, SavedModule]:
    if spec is None:
        return {}
    paths = {spec.name: Path(spec.origin)} if spec.origin and spec.origin.endswith(".py") else {}
    for root in map(Path, spec.submodule_search_locations or ()):
        for path in root.rglob("*.py"):
            parts = (spec.name, *path.relative_to(root).with_suffix("").parts)
            paths[".".join(parts).removesuffix(".__init__")] = path
    saved, room = {}, _MOST_BYTES
    for name, path in paths.items():
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            if (room := room - path.stat().st_size) < 0:
                return {}
            saved[name] = SavedModule(str(path), importlib.util.decode_source(path.read_bytes()))
    return saved


def _imports(source: str) -> Iterator[str]:
    """The top-level names, also of imports within functions."""
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


class _SavedImporter(Loader, MetaPathFinder):
    """A module keeps its own `__file__`, as it may look for data beside it."""

    def __init__(self, modules: dict[str, SavedModule]) -> None:
        self._modules = modules

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if saved := self._modules.get(fullname):
            file = Path(saved.path)
            inside = [str(file.parent)] if file.name == "__init__.py" else None
            return importlib.util.spec_from_file_location(
                fullname, file, loader=self, submodule_search_locations=inside
            )
        if any(name.startswith(f"{fullname}.") for name in self._modules):  # it has no __init__.py
            on_disk = PathFinder.find_spec(fullname, path)
            return on_disk or ModuleSpec(fullname, None, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        saved = self._modules[module.__name__]
        exec(compile(saved.source, saved.path, "exec", dont_inherit=True), vars(module))


@contextlib.contextmanager
def importing_saved(modules: dict[str, SavedModule]) -> Iterator[None]:
    """Within the block, and only there, these modules are what was saved."""
    importer = _SavedImporter(modules)
    sys.meta_path.insert(0, importer)
    before = {name: sys.modules.pop(name) for name in modules if name in sys.modules}
    try:
        yield
    finally:
        sys.meta_path.remove(importer)
        for name in modules:
            sys.modules.pop(name, None)
        sys.modules.update(before)
