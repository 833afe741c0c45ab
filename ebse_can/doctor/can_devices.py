"""The CAN devices of an agent. They are listened to, and nothing is sent."""

import time
from collections.abc import Iterator
from contextlib import closing

from ebse_can.bus.channels import Channel
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.collisions import COLLISION_CURE, id_collisions
from ebse_can.daemon.settings import Settings
from ebse_can.doctor.findings import Finding, Verdict
from ebse_can.drivers.base import Context, DriverError
from ebse_can.drivers.enabling import Device, devices_of
from ebse_can.drivers.registry import ON_A_BUS, make_actuator, make_source

_LISTEN_S = 1.2


def examine_can_devices(settings: Settings, protocol: Protocol) -> Iterator[Finding]:
    file, source = settings.file, settings.source
    with closing(Context(settings.network, settings.folder, opens_adapters=False)) as context:
        devices: dict[Device, bool] = {}  # and whether it can be heard
        for make, tables in ((make_actuator, file.actuators), (make_source, file.sensors)):
            for name, table in tables.items():
                if table.get("driver") in ON_A_BUS:
                    made, _ = make(table, context, name, source)
                    is_adapter = Channel(table["channel"], table.get("interface")).is_adapter
                    devices |= dict.fromkeys(devices_of(made), not is_adapter)
        link = Channel(settings.channel, file.interface)
        for collision in id_collisions(context, link, protocol):
            yield Finding("IDs", Verdict.FAILED, collision, COLLISION_CURE)
        if any(devices.values()):
            time.sleep(_LISTEN_S)
        for device, is_audible in devices.items():
            yield _judge(device, is_audible, settings.network.file.safety.latch)


def _judge(device: Device, is_audible: bool, latch: bool) -> Finding:
    check = f"device {device.name}"
    if not is_audible:
        return Finding(check, Verdict.SKIPPED, "opening its adapter could disturb its bus")
    try:
        status = device.status()
    except DriverError as error:
        return Finding(check, Verdict.WARNING, "it is silent", str(error))
    if status is None:
        return Finding(check, Verdict.WARNING, "nothing watches it", "Add ready_when.")
    if not latch:
        cure = "Add latch = true under [safety], or a daemon's restart enables it after a trip."
        return Finding(check, Verdict.WARNING, status, cure)
    return Finding(check, Verdict.OK, status)
