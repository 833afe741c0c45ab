"""A firmware node built for a Cortex-M4F, and run in Unicorn."""

import ctypes
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const

from ebse_can.firmware.compiled import Compiled
from ebse_can.firmware.library import Library

COMPILER = "arm-none-eabi-gcc"
TARGET = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
FLAGS = *TARGET, "-std=c99", "-Os", "-ffunction-sections", "-fdata-sections"
_FLASH, _RAM, _SIZE = 0x0800_0000, 0x2000_0000, 0x10_0000
_LINK = (
    *("--specs=nano.specs", "-nostartfiles", "-lm"),
    f"-Wl,--gc-sections,-e,ebse_start,-Ttext={_FLASH:#x},-Tbss={_RAM:#x}",
)
_RETURN, _SCRATCH, _STACK_BYTES = _FLASH + _SIZE - 0x100, _RAM + _SIZE // 2, 0x8000
_ARGUMENTS = [getattr(arm_const, f"UC_ARM_REG_R{i}") for i in range(4)]
_BX_LR, _PAINT = b"\x70\x47", b"\xa5"
_MIRRORED = "start", "receive", "sent", "set_link", "poll", "sample", "command", "applied", "leave"


def has_compiler() -> bool:
    return bool(shutil.which(COMPILER))


class Chip:
    """`flash` and `ram` are what the linker placed. Each of `stand_ins` is a C function that is
    left to Python; `ports` are files of that folder."""

    def __init__(
        self, library: Library, ports: Sequence[str] = (), stand_ins: Sequence[str] = ("send",)
    ) -> None:
        self._uc = uc = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        uc.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        for start in (_FLASH, _RAM):
            uc.mem_map(start, _SIZE)
        self.read, self.write, self.map_registers = uc.mem_read, uc.mem_write, uc.mmio_map
        self.instructions, self._lengths = 0, dict[tuple[int, int], int]()
        self.stand_ins: dict[str, Callable[..., int | None]] = {}
        self.symbols = {name: _RETURN + 4 * i + 5 for i, name in enumerate(stand_ins)}
        for name, address in self.symbols.items():
            uc.mem_write(address - 1, _BX_LR)
            uc.hook_add(unicorn.UC_HOOK_CODE, self._stand_in, name, address - 1, address - 1)
        with tempfile.TemporaryDirectory() as folder:
            self._load(self._link(library, Path(folder), ports))
        uc.mem_write(_RAM + _SIZE - _STACK_BYTES, _PAINT * _STACK_BYTES)
        uc.hook_add(unicorn.UC_HOOK_BLOCK, self._count, None, _FLASH, _RETURN - 1)

    def _link(self, library: Library, folder: Path, ports: Sequence[str]) -> Path:
        library.write(folder)
        (folder / "node.c").write_text('#include "ebse.h"\n' + "ebse_node node;\n" * (not ports))
        headers = "".join(library.files[f"{name}.h"] for name in ("ebse", *ports))
        functions = {*re.findall(r"^\w+ (\w+)\(", headers, re.MULTILINE)}
        command = [
            *(COMPILER, *FLAGS, "-I.", *sorted(folder.glob("*.c")), *(f"{p}.c" for p in ports)),
            *(f"-Wl,--defsym={name}={address}" for name, address in self.symbols.items()),
            *(f"-Wl,-u,{name}" for name in (*functions, "node")),
        ]
        subprocess.run([*command, *_LINK, "-o", "node.elf"], cwd=folder, check=True)
        return folder / "node.elf"

    def _load(self, path: Path) -> None:
        with path.open("rb") as file:
            elf = ELFFile(file)
            placed = [each for each in elf.iter_sections() if each["sh_addr"]]
            self.flash = sum(s["sh_size"] for s in placed if s["sh_type"] != "SHT_NOBITS")
            self.ram = sum(s["sh_size"] for s in placed if s["sh_addr"] >= _RAM)
            for section in placed:
                self.write(section["sh_addr"], section.data())
            symbols = elf.get_section_by_name(".symtab").iter_symbols()
            self.symbols = {each.name: each["st_value"] for each in symbols} | self.symbols

    def _count(self, _: object, address: int, size: int, __: object) -> None:
        """A Thumb instruction has four bytes if its first five bits are 11101 or more."""
        if (address, size) not in self._lengths:
            code, at, count = self.read(address, size), 0, 0
            while at < size:
                at, count = at + (4 if code[at + 1] >> 3 >= 0b11101 else 2), count + 1
            self._lengths[address, size] = count
        self.instructions += self._lengths[address, size]

    def _stand_in(self, uc: unicorn.Uc, _: int, __: int, name: str) -> None:
        uc.reg_write(_ARGUMENTS[0], self.stand_ins[name](*map(uc.reg_read, _ARGUMENTS[:2])) or 0)

    def call(self, name: str, *arguments: int) -> int:
        for register, value in zip(_ARGUMENTS, arguments, strict=False):
            self._uc.reg_write(register, value)
        self._uc.reg_write(arm_const.UC_ARM_REG_SP, _RAM + _SIZE)
        self._uc.reg_write(arm_const.UC_ARM_REG_LR, _RETURN + 1)
        self._uc.emu_start(self.symbols[name], _RETURN)
        return int(self._uc.reg_read(_ARGUMENTS[0]))

    @property
    def stack(self) -> int:
        """The most that any call has used."""
        return len(self.read(_RAM + _SIZE - _STACK_BYTES, _STACK_BYTES).lstrip(_PAINT))


class Mirror:
    """Stands for a node that is compiled for this machine, and makes each call on the chip too.

    It fails if the chip sends other frames, or gives other commands.
    """

    def __init__(self, compiled: Compiled, chip: Chip) -> None:
        self._host, self._chip = compiled.functions, chip
        self.compiled = compiled._replace(functions=self)

    def __getattr__(self, name: str) -> Any:
        if name.removeprefix("ebse_") not in _MIRRORED:
            return getattr(self._host, name)

        def on_both(node: object, *arguments: Any) -> Any:
            self._chip.call(name, self._chip.symbols["node"], *map(self._word, arguments))
            result = getattr(self._host, name)(node, *arguments)
            if name == "ebse_command":
                assert self._chip.read(_SCRATCH, len(ours := bytes(arguments[0]))) == ours
            return result

        return on_both

    def _word(self, argument: Any) -> int:
        if isinstance(argument, int | ctypes.c_uint32):
            return int(getattr(argument, "value", argument))
        self._chip.write(_SCRATCH, bytes(getattr(argument, "_obj", argument)))
        return _SCRATCH

    def ebse_transmit(self, node: object, send: Any, context: None) -> bool:
        offered: list[tuple[bytes, bool]] = []

        def on_host(_: object, pointer: Any) -> bool:
            frame = pointer.contents
            offered.append((bytes(frame)[: 5 + frame.length], send(context, pointer)))
            return offered[-1][1]

        def on_chip(_: int, address: int) -> bool:
            frame, taken = offered.pop(0)
            assert self._chip.read(address, len(frame)) == frame
            return taken

        result = self._host.ebse_transmit(node, type(send)(on_host), context)
        self._chip.stand_ins["send"] = on_chip
        self._chip.call("ebse_transmit", self._chip.symbols["node"], self._chip.symbols["send"], 0)
        assert not offered
        return bool(result)
