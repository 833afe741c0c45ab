"""ASAM MDF 4 bus logs, through python-can and asammdf."""

import contextlib
import gc
import importlib
import io
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from ebse_can.bus.channels import to_frame
from ebse_can.bus.startup import allow_asammdf
from ebse_can.errors import InputError, missing_extra
from ebse_can.logs.lines import LARGEST_STANDARD_ID, DamageError
from ebse_can.wire.frame import Frame

T = TypeVar("T")
MAGIC = (b"MDF     ", b"UnFinMF ")
_LARGEST_COPY = 2**30
_BATCH_FRAMES, _BATCH_IDS = 1000, 100_000


def frames(stream: BinaryIO, path: Path, on_disk: bool) -> Iterator[Frame]:
    """MDF is read by seeking, so what is piped or packed is first copied to a temporary file."""
    allow_asammdf()
    with missing_extra("mf4"):
        importlib.import_module("asammdf")
    module: Any = importlib.import_module("can.io.mf4")
    if module.asammdf is None:  # python-can was loaded without it
        importlib.reload(module)
    logging.getLogger("asammdf").disabled = True  # it logs what it also raises
    count = 0
    with contextlib.ExitStack() as stack:
        name = str(path) if on_disk else _copy(stream, path, stack)
        reader = _quietly(lambda: stack.enter_context(module.MF4Reader(name)))
        standard = _quietly(lambda: _unmarked_standard_ids(reader._mdf))
        messages = _quietly(lambda: iter(reader))
        while batch := _quietly(lambda: list(islice(messages, _BATCH_FRAMES))):
            count += len(batch)
            for message in batch:
                message.is_extended_id &= message.arbitration_id not in standard
                channel = "" if message.channel is None else str(message.channel)
                yield to_frame(message, channel, error_classes=False)
    if not count:
        raise InputError(
            f"{path}: this MDF file holds no CAN frames. If it holds decoded signals, export them "
            "as CSV, and give that without --dbc."
        )


def _unmarked_standard_ids(mdf: Any) -> set[int]:
    """With no IDE channel, bit 31 of the ID marks 29 bits. python-can takes all IDs for such."""
    found: set[int] = set()
    for number, group in enumerate(mdf.groups):
        names = {channel.name for channel in group.channels}
        for kind in ("CAN_DataFrame", "CAN_RemoteFrame"):
            if kind in names and f"{kind}.IDE" not in names:
                for first in range(0, group.channel_group.cycles_nr, _BATCH_IDS):
                    ids = mdf.get(kind, number, record_offset=first, record_count=_BATCH_IDS)
                    found.update(i for i in ids[f"{kind}.ID"].tolist() if i <= LARGEST_STANDARD_ID)
    return found


def _copy(stream: BinaryIO, path: Path, stack: contextlib.ExitStack) -> str:
    copy = stack.enter_context(tempfile.NamedTemporaryFile(suffix=".mf4"))  # noqa: SIM115
    while block := stream.read(2**20):
        if copy.tell() + len(block) > _LARGEST_COPY:
            raise InputError(
                f"{path}: larger than the limit of {_LARGEST_COPY // 2**30} GB for an MF4 log that "
                "is packed or piped. Unpack it to a file, and give that."
            )
        copy.write(block)
    copy.flush()
    return copy.name


def _quietly(step: Callable[[], T]) -> T:
    """On a damaged file asammdf raises anything, prints tracebacks, and fails again in __del__."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            try:
                return step()
            except Exception as error:
                problem = str(error)[:200] or type(error).__name__
            gc.collect()  # the half-made reader, while its complaints are still muted
    finally:
        sys.unraisablehook = hook
    raise DamageError(f"asammdf cannot read it ({problem})")
