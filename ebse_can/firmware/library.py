"""The folder that `ebse-can firmware` writes, and the memory that its node will need."""

from pathlib import Path
from typing import NamedTuple

from ebse_can.core.protocol import Protocol
from ebse_can.files.output import cannot_write, replacing
from ebse_can.firmware.constants import Constants
from ebse_can.firmware.limits import require_possible
from ebse_can.network.model import Member

SOURCES = Path(__file__).parent / "c"
# On a Cortex-M4F with -Os, with what it needs of libm and libgcc. Tests hold these to that.
_CODE_BYTES = 20_850
_MORE_CODE_BYTES = {"DOUBLE": 4700, "OVERBOOKED": 1100, "SETPOINTS": 1000, "LATCH": 700}
_MORE_CODE_BYTES |= {"TURNS": 500, "FD": 400, "WIDE_GROUPS": 300}
_FIXED_RAM_BYTES, _PEER_BYTES, _FIXED_STACK_BYTES = 1000, 88, 500


class Memory(NamedTuple):
    """Bytes, from above, on a 32-bit chip."""

    flash: int
    ram: int
    stack: int


class Library:
    """Raises DesignError for what a firmware node cannot do."""

    def __init__(self, protocol: Protocol, member: Member, double: bool) -> None:
        require_possible(protocol.network, member)
        self._constants = constants = Constants(protocol, member, double)
        self.frame_bytes = int(constants.macros["FRAME_BYTES"])
        paths = [*SOURCES.glob("*.[ch]"), *SOURCES.glob("ports/*")]
        self.files = {str(p.relative_to(SOURCES)): p.read_text("utf-8") for p in sorted(paths)}
        self.files |= {"ebse_network.h": constants.header(), "ebse_network.c": constants.source()}

    def write(self, folder: Path) -> None:
        """A port that is there already may have been adapted, so it stays."""
        try:
            (folder / "ports").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(folder, error) from None
        for name, text in self.files.items():
            if not (name.startswith("ports/") and (folder / name).exists()):
                with replacing(folder / name) as file:
                    file.write(text)

    def memory(self) -> Memory:
        """It follows the layout in ebse_state.h."""
        tables = self._constants.tables
        size = {name: int(value) for name, value in self._constants.macros.items()}
        real, order, frame = tables.real_bytes, size["ORDER"], size["FRAME_BYTES"]
        values = order + size["INPUTS"] + 2 * size["SETPOINTS"] + size["PLACES"] + size["LATCH"]
        own = max(size["READINGS"], 1) + max(size["OWN_INPUTS"], 1)
        state = _padded(8 + real * (values + (order if size["BUDGET"] else 1)), 8)
        ram = (
            _FIXED_RAM_BYTES
            + state * (size["CHECKPOINTS"] + 3)
            + real * (2 * size["OUTPUTS"] + 3 * own)
            + (real * (own + 1) + 8) * size["RECORDS"]
            + _padded(4 + frame, 2) * size["STORED_FRAMES"]
            + _padded(14 + frame, 8) * size["LOGGED_FRAMES"]
            + _PEER_BYTES * size["AGENTS"]
            + (4 + real + 4 * (not size["OVERBOOKED"])) * values
            + 8 * (size["QUOTA_HEARTBEATS"] + size["QUOTA_EXTRAS"])
        )
        vectors = 4 * order + 3 * size["INPUTS"] + size["OUTPUTS"] + size["REFERENCES"]
        code = _CODE_BYTES + sum(more for name, more in _MORE_CODE_BYTES.items() if size[name])
        return Memory(code + tables.bytes, ram, _FIXED_STACK_BYTES + real * vectors + 2 * frame)


def _padded(size: int, multiple: int) -> int:
    return size + -size % multiple
