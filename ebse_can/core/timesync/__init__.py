"""Time sync: who is the master, the clock that follows it, and kernel stamps on that clock."""

from ebse_can.core.timesync.clock import NetworkClock
from ebse_can.core.timesync.master import TimeSync
from ebse_can.core.timesync.stamps import BoardClocks

__all__ = ["BoardClocks", "NetworkClock", "TimeSync"]
