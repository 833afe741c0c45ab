"""Keeping the frames of several buses in one log apart."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from ebse_can.errors import InputError, suggest
from ebse_can.wire.frame import Frame

_MOST_NAMED = 64
_HELD_FRAMES = 1000


def on_channel(frames: Iterable[Frame], channel: str, path: Path) -> Iterator[Frame]:
    found = False
    others: set[str] = set()
    for frame in frames:
        if frame.channel == channel:
            found = True
            yield frame
        elif len(others) < _MOST_NAMED:
            others.add(frame.channel)
    if not found:
        named = sorted(others - {""})
        cure = suggest(channel, named) if len(named) < 2 else f"It has {', '.join(named)}."
        raise InputError(f"{path}: --log-channel {channel}: no frame is on that channel. {cure}")


def on_one_channel(
    frames: Iterator[Frame], wanted: Callable[[Frame], bool], path: Path
) -> Iterator[Frame]:
    """The frames of the channel that carries the wanted ones. It is an error if several do."""
    held, channel = [], None
    for frame in islice(frames, _HELD_FRAMES if path.is_file() else 1):
        held.append(frame)
        if wanted(frame):
            channel = frame.channel
            break
    for frame in chain(held, frames):
        if frame.channel != channel and wanted(frame):
            if channel is not None:
                ahead = islice(frames, _HELD_FRAMES if path.is_file() else 0)
                names = {channel, frame.channel, *(f.channel for f in ahead if wanted(f))}
                raise InputError(
                    f"{path}: the network's IDs are on the channels {', '.join(sorted(names))}. "
                    "Choose one with --log-channel."
                )
            channel = frame.channel
        if frame.channel == (held[0].channel if channel is None else channel):
            yield frame
