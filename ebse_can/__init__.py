"""Event-based state estimation for Linux boards that share a CAN bus.

The names in `__all__` are the public API. The sub-packages are internal, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ebse_can.client.estimates import Estimate, EstimateReader
    from ebse_can.client.setpoints import set_setpoints, start_control, stop_control
    from ebse_can.core.membership import Fault, Reason, Status
    from ebse_can.daemon.embedded import Daemon
    from ebse_can.design.systems import write_network
    from ebse_can.drivers.base import Actuator, Sensor
    from ebse_can.errors import DesignError, EbseError, InputError
    from ebse_can.network.build import load_network
    from ebse_can.network.model import Network

__all__ = [
    "Actuator",
    "Daemon",
    "DesignError",
    "EbseError",
    "Estimate",
    "EstimateReader",
    "Fault",
    "InputError",
    "Network",
    "Reason",
    "Sensor",
    "Status",
    "load_network",
    "set_setpoints",
    "start_control",
    "stop_control",
    "write_network",
]

# Each is loaded on first use, so that the command line starts without numpy.
_HOMES = {
    "core.membership": ("Fault", "Reason", "Status"),
    "daemon.embedded": ("Daemon",),
    "design.systems": ("write_network",),
    "drivers.base": ("Actuator", "Sensor"),
    "errors": ("DesignError", "EbseError", "InputError"),
    "network.build": ("load_network",),
    "network.model": ("Network",),
    "client.setpoints": ("set_setpoints", "start_control", "stop_control"),
    "client.estimates": ("Estimate", "EstimateReader"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
