"""The fields of a J1939 identifier, and the codes that the standard reserves."""

from cantools.database.can import Message, Signal

ANY_SOURCE = 0xFE  # the null address, which databases write for whoever sends
EVERYONE = 0xFF  # the global destination
J1939, NMEA_2000 = "j1939", "nmea2000"  # values of a message's `protocol`
_FIRST_BROADCAST_FORMAT = 0xF0
_NMEA_2000_PGNS = range(0x1F000, 0x1FF00)
_FIRST_RESERVED = {4: 0xB, 10: 0x3FB}  # J1939-71, for the widths that follow no rule


def is_j1939(message: Message) -> bool:
    """NMEA 2000 has the same identifiers, so it counts too."""
    return message.protocol in (J1939, NMEA_2000) and message.is_extended_frame


def is_nmea_2000(message: Message) -> bool:
    """Many of its databases call themselves J1939, but its standard PGNs are its own."""
    is_ours = message.protocol == NMEA_2000 or pgn(message.frame_id) in _NMEA_2000_PGNS
    return is_ours and is_j1939(message)


def source_address(frame_id: int) -> int:
    return frame_id & 0xFF


def destination_address(frame_id: int) -> int | None:
    """None for a PGN from 0xF000 up, which is always broadcast."""
    return frame_id >> 8 & 0xFF if frame_id >> 16 & 0xFF < _FIRST_BROADCAST_FORMAT else None


def pgn_mask(frame_id: int) -> int:
    return 0x3FFFF00 if destination_address(frame_id) is None else 0x3FF0000


def pgn(frame_id: int) -> int:
    return (frame_id & pgn_mask(frame_id)) >> 8


def with_addresses(frame_id: int, source: int, destination: int | None) -> int:
    frame_id = frame_id & ~0xFF | source
    return frame_id if destination is None else frame_id & ~0xFF00 | destination << 8


def first_reserved_code(message: Message, signal: Signal) -> int | None:
    """From this raw value up, a parameter says "error", "not available" or the like."""
    bits = signal.length
    if not is_j1939(message) or signal.is_float or bits < 2:
        return None
    if is_nmea_2000(message):
        return (1 << bits - signal.is_signed) - (3 if bits >= 8 else 2 if bits >= 4 else 1)
    if signal.is_signed:
        return None
    return _FIRST_RESERVED.get(bits, 0xFB << bits - 8 if bits >= 8 else (1 << bits) - 2)
