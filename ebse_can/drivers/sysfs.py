"""Finding devices and attributes in sysfs."""

import os
from collections.abc import Iterable
from pathlib import Path

from ebse_can.drivers.base import DriverError


def read_attribute(path: Path) -> str | None:
    """None if the attribute does not exist. Other errors mean a failing device, and raise."""
    try:
        return path.read_text(encoding="ascii", errors="replace").strip()
    except (FileNotFoundError, NotADirectoryError):
        return None


def read_number(path: Path) -> float:
    text = path.read_text(encoding="ascii", errors="replace").strip()
    try:
        return float(text)
    except ValueError:
        raise DriverError(f"{path} holds {text!r:.40}, which is not a number.") from None


def write_attribute(path: Path, value: int) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_TRUNC | os.O_NONBLOCK)
    except PermissionError:
        raise DriverError(
            f"may not write {path}. Install systemd/99-ebse-can.rules, as docs/deploy.md says."
        ) from None
    try:
        os.write(descriptor, b"%d\n" % value)
    finally:
        os.close(descriptor)


def find_device(candidates: Iterable[Path], wanted: str, kind: str) -> Path:
    """Numbers change between boots, so a device goes by its name, its label or its address.

    The address is any folder in its real path, such as `1-0048` on I2C or `spi0.1`.
    """
    names = {
        device: [read_attribute(device / "name"), read_attribute(device / "label")]
        for device in sorted(candidates)
    }
    found = [device for device in names if wanted in names[device]]
    found = found or [device for device in names if wanted in device.resolve().parts]
    if len(found) == 1:
        return found[0]
    if found:
        paths = ", ".join(str(device.resolve()) for device in found)
        raise DriverError(
            f"several {kind} devices match {wanted!r}: {paths}. "
            "Give the part of the path that tells them apart."
        )
    here = ", ".join(names[device][0] or device.name for device in names) or "none"
    raise DriverError(f"no {kind} device {wanted!r}. Found: {here}. Check its driver and wiring.")
