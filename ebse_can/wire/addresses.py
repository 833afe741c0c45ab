"""J1939 source addresses, as users write them."""

from ebse_can.errors import InputError


def parse_address(text: str) -> int:
    try:
        address = int(text, 16 if text.lower().startswith("0x") else 10)
    except ValueError:
        address = -1
    if not 0 <= address <= 0xFF:
        raise InputError(f"{text!r} is no J1939 source address. Write 0 to 255, or 0x00 to 0xFF.")
    return address
