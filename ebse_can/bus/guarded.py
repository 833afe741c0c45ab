"""One way of failing for all of python-can's adapters."""

import contextlib
import struct

import can

_PARSE_ERRORS = (ValueError, LookupError, struct.error)
_MOST_GARBLED_IN_A_ROW = 100


class GuardedBus(can.BusABC):
    """Skips what is garbled, raises only CanOperationError, and always shuts down.

    python-can lets its parsers' errors through, and those of the vendors' libraries.
    """

    def __init__(self, inner: can.BusABC) -> None:
        self._inner: can.BusABC | None = inner
        self.channel_info = inner.channel_info
        self.garbled = self._garbled_in_a_row = 0
        super().__init__(inner.channel_info)

    def _opened(self) -> can.BusABC:
        if (inner := self._inner) is None:
            raise can.CanOperationError("the adapter is closed")
        return inner

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        try:
            self._opened().send(msg, timeout)
        except Exception as error:
            raise can.CanOperationError(str(error)) from None

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        try:
            message = self._opened().recv(timeout)
        except Exception as error:
            if not any(isinstance(each, _PARSE_ERRORS) for each in (error, error.__cause__)):
                raise can.CanOperationError(str(error)) from None
            if isinstance(error.__cause__, UnicodeError):
                # slcan keeps a line that is not text, and would fail on it for ever.
                with contextlib.suppress(Exception):
                    self._opened().flush()  # type: ignore[attr-defined]
        else:
            if message is None or not _is_cut_short(message):
                self._garbled_in_a_row = 0
                return message, True
        self.garbled += 1
        self._garbled_in_a_row += 1
        if self._garbled_in_a_row > _MOST_GARBLED_IN_A_ROW:
            raise can.CanOperationError("the adapter sends nothing that can be read")
        return None, True

    def shutdown(self) -> None:
        """Letting go of the adapter closes its port, which a failed shutdown leaves open.

        While the port is open, an adapter that is plugged in again gets another name.
        """
        super().shutdown()
        inner, self._inner = self._inner, None
        if inner:
            with contextlib.suppress(Exception):
                inner.shutdown()


def _is_cut_short(message: can.Message) -> bool:
    if message.is_remote_frame or message.is_error_frame:
        return False
    return len(message.data) < (message.dlc if message.is_fd else min(message.dlc, 8))
