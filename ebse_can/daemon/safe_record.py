"""What a daemon leaves behind for `ebse-can safe`: all that it takes to reach its actuators.

A record is a folder in memory, so none outlives a boot. Its daemon holds a lock on it. It is plain
JSON, but has the source of the user's drivers in it. So a user reads only records that nobody else
can have written.
"""

import contextlib
import fcntl
import json
import logging
import os
import shutil
import stat
import time
import tomllib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebse_can.daemon import safe_record_1
from ebse_can.daemon.safe_state import SafeValue, safe_values, write_safe_values
from ebse_can.drivers.base import Context
from ebse_can.drivers.custom import import_path
from ebse_can.drivers.registry import BUILT_IN_ACTUATORS, ON_A_BUS
from ebse_can.drivers.saved import SavedModule, importing_saved, save_modules
from ebse_can.errors import EbseError, InputError
from ebse_can.files.tables import validate
from ebse_can.network.schema import NetworkFile

if TYPE_CHECKING:
    from ebse_can.daemon.settings import Settings
    from ebse_can.network.model import Network

_log = logging.getLogger(__name__)
_FORMAT = 2
_INDEX, _NETWORK, _SETTLED = "record.json", "network.json", "settled"
_DATE = "\0date"  # the key of a TOML date or time, which JSON lacks
_MOST_SETTLED, _NO_PERIOD_S = 64, 0.001


def _homes() -> list[Path]:
    """systemd's runtime directory, if we have one; and a place that needs no environment."""
    runtime = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    shared = Path(f"/dev/shm/ebse-can-{os.geteuid()}")
    return [Path(runtime, "safe"), shared] if os.path.isabs(runtime) else [shared]


def _is_private(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        status = folder.lstat()
        ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
        return ours and not status.st_mode & 0o077
    return False


def _names(agent_file: str | Path) -> set[str]:
    """A link may be pointed elsewhere, or the file may be named through another."""
    return {os.path.abspath(agent_file), os.path.realpath(agent_file)}


def _stamp(path: str | Path) -> list[int] | None:
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return [status.st_ino, status.st_ctime_ns, status.st_size]
    return None


def _write_json(path: Path, data: object) -> None:
    draft = path.with_name("draft")
    draft.write_text(json.dumps(data, default=lambda date: {_DATE: date.isoformat()}))
    draft.rename(path)


def _read_json(path: Path) -> Any:
    def with_dates(table: dict[str, Any]) -> object:
        return tomllib.loads(f"date = {table[_DATE]}")["date"] if _DATE in table else table

    return json.loads(path.read_bytes(), object_hook=with_dates)


class Record:
    """It is *settled* once its daemon has stopped in order, or `safe` has done that for it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.index: dict[str, Any] = _read_json(folder / _INDEX)
        if self.index["format"] == 1:
            self.index["values"] = safe_record_1.values(self.index)
        elif self.index["format"] != _FORMAT:
            raise ValueError("it is of a later release")

    @property
    def settled(self) -> bool:
        return (self.folder / _SETTLED).exists()

    @property
    def outdated(self) -> bool:
        """Whether a file that it was made from has changed since."""
        return any(_stamp(path) != stamp for path, stamp in self.index["stamps"].items())

    @property
    def in_use(self) -> bool:
        try:
            with _locked(self.folder):
                return False
        except OSError:
            return True

    def settle(self) -> None:
        with contextlib.suppress(OSError):
            (self.folder / _SETTLED).touch()

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def write_safe_values(self) -> list[str]:
        """Return a line for each actuator that could not be made safe."""
        index = self.index
        modules = {name: SavedModule(*saved) for name, saved in index["modules"].items()}
        values = [SafeValue(*each) for each in index["values"]]
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # a user's driver may name files from there
                stack.enter_context(contextlib.chdir(index["working_directory"]))
            stack.enter_context(importing_saved(modules))
            return write_safe_values(values, _RecordedContext(self), index["source"])


class _RecordedContext(Context):
    """Gives the drivers the copies in a record."""

    def __init__(self, record: Record) -> None:
        self._record, self.folder, self.shared = record, Path(record.index["folder"]), {}
        self.before_tick = []

    @property
    def period_s(self) -> float:
        """No tick is run, and the network is slow to load."""
        return _NO_PERIOD_S

    @cached_property
    def network(self) -> "Network":  # type: ignore[override]
        from ebse_can.network.build import build  # noqa: PLC0415 (numpy is slow to load)

        folder, old = self._record.folder, self._record.index["format"] == 1
        raw = safe_record_1.network_file(folder) if old else _read_json(folder / _NETWORK)
        return build(validate(NetworkFile, raw, folder), str(folder))

    def path(self, text: str) -> Path:
        copy = self._record.index["copies"].get(text)
        return self._record.folder / str(copy) if copy else super().path(text)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _all_records() -> list[Record]:
    records = []
    for home in filter(_is_private, _homes()):
        for folder in home.iterdir():
            with contextlib.suppress(OSError, ValueError, KeyError):
                records.append(Record(folder))
    return sorted(records, key=lambda record: record.folder.name)


def find_records(agent_file: str | Path) -> list[Record]:
    """The records of daemons that ran from this file, oldest first."""
    names = _names(agent_file)
    return [record for record in _all_records() if names & set(record.index["names"])]


def _checksum_modules(value: object) -> Iterator[str]:
    """The user's own checksums, anywhere in an actuator's table."""
    if isinstance(value, dict):
        if "signal" in value and ":" in (kind := str(value.get("kind"))):
            yield kind.partition(":")[0]
        value = list(value.values())
    for each in value if isinstance(value, list) else ():
        yield from _checksum_modules(each)


def _fill(folder: Path, settings: "Settings") -> None:
    values, copies = safe_values(settings), dict[str, str]()
    modules: dict[str, SavedModule] = {}
    for table in (each.table for each in values):
        driver = table.get("driver")
        # What is wrong with a table is for the daemon to say, which it is about to.
        if driver == "plant":
            _write_json(folder / _NETWORK, settings.network.file.model_dump(exclude_defaults=True))
        elif key := ON_A_BUS.get(str(driver)):
            if (file := str(table.get(key))) not in copies and (settings.folder / file).is_file():
                copies[file] = f"{len(copies)}.{key}"
                shutil.copyfile(settings.folder / file, folder / copies[file])
            for module in _checksum_modules(table):
                modules |= save_modules(module, settings.folder)
        elif isinstance(driver, str) and driver not in BUILT_IN_ACTUATORS:
            with contextlib.suppress(KeyError):
                table["driver"] = driver = import_path(driver, "actuators")
                modules |= save_modules(driver.partition(":")[0], settings.folder)
    read = [settings.source, settings.network.source, *(str(settings.folder / n) for n in copies)]
    read += [module.path for module in modules.values()]
    index = {
        "format": _FORMAT,
        "source": os.path.abspath(settings.source),
        "names": sorted(_names(settings.source)),
        "folder": str(settings.folder),
        "working_directory": os.path.realpath("/proc/self/cwd"),
        "stamps": {os.path.abspath(path): _stamp(path) for path in read},
        "values": values,
        "copies": copies,
        "modules": modules,
    }
    _write_json(folder / _INDEX, index)


def _leave(settings: "Settings", stack: contextlib.ExitStack) -> Record | None:
    problem = ""
    for home in _homes():
        folder = home / f"{time.monotonic_ns():020}-{os.getpid()}"
        try:
            home.mkdir(0o700, exist_ok=True)
            if not _is_private(home):
                problem = f"{home} is open to another user. Remove it"
                continue
            folder.mkdir()
            stack.enter_context(_locked(folder))
            _fill(folder, settings)
            return Record(folder)
        except OSError as error:
            shutil.rmtree(folder, ignore_errors=True)
            problem = f"{home}: {error.strerror}. Make it writable"
    _log.warning("%s, or `ebse-can safe` will depend on the files as they are by then.", problem)
    return None


@contextlib.contextmanager
def leaving_record(settings: "Settings") -> Iterator[None]:
    """Wrap a daemon's whole run. If it cannot start, an earlier daemon's record still counts."""
    with contextlib.ExitStack() as stack:
        if not settings.file.actuators or not (record := _leave(settings, stack)):
            yield
            return
        earlier = [each for each in find_records(settings.source) if not each.in_use]
        try:
            for each in earlier:
                if each.index == record.index:  # or each crash would add one
                    each.remove()
            yield
        except InputError:
            if all(each.index != record.index for each in earlier):
                record.remove()
            raise
        except EbseError:
            record.settle()
            raise
        record.settle()
        for each in earlier + [r for r in _all_records() if r.settled][:-_MOST_SETTLED]:
            each.remove()
