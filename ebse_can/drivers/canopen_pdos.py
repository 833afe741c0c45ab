"""Finding or making the PDOs that carry a CANopen device's objects."""

import contextlib
from collections.abc import Collection
from typing import Any, TypeAlias

from canopen import SdoAbortedError

from ebse_can.drivers.base import DriverError

Key: TypeAlias = tuple[int, int]
"""An object's index and subindex."""

_PDO_BITS = 64


def sdo_variable(node: Any, key: Key) -> Any:
    entry = node.sdo[key[0]]
    return entry[key[1]] if hasattr(entry.od, "subindices") else entry


def _keys(pdo: Any) -> set[Key]:
    return {(each.index, each.subindex) for each in pdo}


def map_pdos(node: Any, pdos: Any, wanted: Collection[Key], transmission_type: int) -> list[Any]:
    """Return PDOs that carry all that is wanted. The device's own mapping stays if it will do."""
    left, chosen = set(wanted), []
    if left:
        pdos.read()
    free = list(pdos.map.values())
    while left and free:
        pdo = max(free, key=lambda each: (len(_keys(each) & left), each.enabled, -each.length))
        if not _keys(pdo) & left:
            break
        if pdo.enabled:
            with contextlib.suppress(SdoAbortedError):  # in some devices it is fixed
                pdo.com_record[2].raw = pdo.trans_type = transmission_type
            pdo.trans_type = pdo.com_record[2].raw
        else:
            _enable(pdo, transmission_type)
        left -= _keys(pdo)
        free.remove(pdo)
        chosen.append(pdo)
    for pdo in sorted(free, key=lambda each: each.enabled and bool(len(each))):
        if left and pdo.map_array[0].od.writable:
            pdo.clear()
            for key in sorted(left):
                if pdo.length + len(sdo_variable(node, key).od) <= _PDO_BITS:
                    pdo.add_variable(*key)
            _enable(pdo, transmission_type)
            left -= _keys(pdo)
            chosen.append(pdo)
    if left:
        raise DriverError(f"no PDO has room for the object {min(left)[0]:#x}. Name a mapped one.")
    for each in (each for pdo in chosen for each in pdo):  # so that we change nothing else
        with contextlib.suppress(SdoAbortedError, KeyError):
            each.raw = sdo_variable(node, (each.index, each.subindex)).raw
    return chosen


def _enable(pdo: Any, transmission_type: int) -> None:
    pdo.cob_id = pdo.cob_id or pdo.predefined_cob_id
    pdo.enabled, pdo.trans_type = True, transmission_type
    pdo.inhibit_time = pdo.event_timer = pdo.sync_start_value = None  # these stay as they are
    pdo.save()
