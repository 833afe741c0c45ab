"""The fields of a J1939 identifier, and the codes that the standard reserves."""

from cantools.database.can import Message, Signal

ANY_SOURCE = 0xFE  # the null address, which databases write for whoever sends
_FIRST_BROADCAST_FORMAT = 0xF0


def is_j1939(message: Message) -> bool:
    return message.protocol == "j1939" and message.is_extended_frame


def source_address(frame_id: int) -> int:
    return frame_id & 0xFF


def destination_address(frame_id: int) -> int | None:
    """None for a PGN from 0xF000 up, which is always broadcast."""
    return frame_id >> 8 & 0xFF if frame_id >> 16 & 0xFF < _FIRST_BROADCAST_FORMAT else None


def pgn_mask(frame_id: int) -> int:
    return 0x3FFFF00 if destination_address(frame_id) is None else 0x3FF0000


def pgn(frame_id: int) -> int:
    return (frame_id & pgn_mask(frame_id)) >> 8


def first_reserved_code(signal: Signal) -> int | None:
    """From this raw value up, a parameter says "error", "not available" or the like."""
    if signal.is_signed or signal.is_float or signal.length < 2:
        return None
    return 0xFB << signal.length - 8 if signal.length >= 8 else (1 << signal.length) - 2
