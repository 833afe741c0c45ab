"""The simulated plant, shared by the daemons of one machine through a mapped file.

It has no process of its own: whichever daemon first samples a tick steps the plant to it, with the
inputs that are applied at that moment. They count from the close of the tick before.
"""

import fcntl
import math
import mmap
import os
import time
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from ebse_can.core.protocol import Protocol
from ebse_can.drivers.base import Context, Options, Source
from ebse_can.errors import InputError
from ebse_can.files.output import cannot_write
from ebse_can.network.end_stops import EndStops, Posture
from ebse_can.network.model import Array, Network
from ebse_can.network.user_plant import make_plant

KEPT_TICKS = 8192
_FRESH_TICKS = 60
_MAGIC = b"ebseplnt"
_STEP_BYTE, _USERS_BYTE = 0, 1
_LOCK_TRIES, _LOCK_PAUSE_S = 100, 50e-6


class PlantOptions(Options):
    path: str
    seed: Annotated[int, Field(ge=0)] = 0
    model: str | None = None


class SharedPlant:
    """The file has the tick, the inputs, and a ring of rows: a tick's x and y, and the u that led
    to it. Daemons of all releases share that layout, so the demo's pushes and end stops have a
    file of their own beside it.
    """

    def __init__(self, network: Network, path: Path, seed: int, model: str | None = None) -> None:
        window_s = Protocol(network).schedule.window_ns / 1e9
        self._plant = make_plant(network, seed, window_s, model)
        self._stops = EndStops(network, self._plant)
        self._plant.start()  # loads numpy's generator, which would take most of the first tick
        n, p, q = len(network.states), len(network.outputs), len(network.inputs)
        self._n, self._p = n, p
        ring_at = 1 + q
        size = len(_MAGIC) + 8 * (ring_at + KEPT_TICKS * (n + p + q))
        try:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise cannot_write(path, error) from None
        fcntl.lockf(self._file, fcntl.LOCK_EX, 1, _STEP_BYTE)
        first = self._try_lock(_USERS_BYTE)
        ours = os.pread(self._file, len(_MAGIC), 0) in (b"", _MAGIC)
        if not ours or (not first and os.fstat(self._file).st_size != size):
            os.close(self._file)
            raise InputError(f"{path}: this file is not this network's plant. Choose a new name.")
        os.ftruncate(self._file, size)
        os.pwrite(self._file, _MAGIC, 0)
        memory = memoryview(mmap.mmap(self._file, size))[len(_MAGIC) :]
        self._numbers = memory.cast("d")
        values = np.frombuffer(memory, dtype=float)
        self._inputs, self._ring = values[1:ring_at], values[ring_at:].reshape(KEPT_TICKS, -1)
        self._push_path = path.with_name(f"{path.name}.push")
        self._push = self._map_push()
        self._first_output = ring_at + n
        if first:
            self._numbers[0], self._inputs[:] = -1.0, self._plant.at_rest
        fcntl.lockf(self._file, fcntl.LOCK_SH, 1, _USERS_BYTE)
        fcntl.lockf(self._file, fcntl.LOCK_UN, 1, _STEP_BYTE)

    def _map_push(self) -> Array | None:
        """The push's last tick, what it adds to the state, and the posture: -1 for no stops."""
        try:
            with self._push_path.open("r+b") as file:
                return np.frombuffer(mmap.mmap(file.fileno(), 8 * (2 + self._n)), dtype=float)
        except (OSError, ValueError):
            return None

    def allow_pushes(self) -> None:
        """Call it before the daemons start."""
        self._push_path.write_bytes(np.full(2 + self._n, -1.0).tobytes())
        self._push = self._map_push()

    @property
    def tick(self) -> int:
        return int(self._numbers[0])

    def row(self, tick: int) -> tuple[Array, Array, Array]:
        row, n = self._ring[tick % KEPT_TICKS], self._n
        return row[:n], row[n : n + self._p], row[n + self._p :]

    def output(self, tick: int, index: int) -> float:
        if self._numbers[0] < tick and not self._step_to(tick):
            return math.nan
        return self._numbers[self._first_output + tick % KEPT_TICKS * self._ring.shape[1] + index]

    def apply(self, index: int, deviation: float) -> None:
        self._numbers[1 + index] = deviation

    def push(self, per_tick: Array, ticks: int) -> None:
        """Add this to the state before each of the next steps. It replaces a push under way."""
        assert self._push is not None
        self._push[0] = -1.0  # so that no step takes half of the new one
        self._push[1:-1] = per_tick
        self._push[0] = self.tick + ticks

    @property
    def posture(self) -> Posture | None:
        """None while the plant has no end stops. Setting one gives it them."""
        return None if self._push is None or self._push[-1] < 0 else Posture(int(self._push[-1]))

    @posture.setter
    def posture(self, posture: Posture) -> None:
        assert self._push is not None
        self._push[-1] = posture

    def _try_lock(self, byte: int) -> bool:
        try:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
        except OSError:
            return False
        return True

    def _step_to(self, tick: int) -> bool:
        """Never waits long, as the lock's holder may have been frozen."""
        for _ in range(_LOCK_TRIES):
            if self._try_lock(_STEP_BYTE):
                break
            time.sleep(_LOCK_PAUSE_S)
            if self.tick >= tick:
                return True
        else:
            return False
        plant, last = self._plant, self.tick
        # A new plant under a network that already runs starts where the network is.
        for number in range(last + 1 if last >= 0 or tick < _FRESH_TICKS else tick, tick + 1):
            row, n = self._ring[number % KEPT_TICKS], self._n
            row[n + self._p :] = self._inputs
            if self._numbers[0] < 0:
                row[: n + self._p] = plant.start(number)
            else:
                x, _, u_before = (part.tolist() for part in self.row(number - 1))
                if self._push is not None and number <= self._push[0]:
                    x = (self._push[1:-1] + x).tolist()
                row[: n + self._p] = plant.step(number, x, self._inputs.tolist(), u_before)
                if (posture := self.posture) is not None:
                    before = self.row(number - 1)[0]
                    now, row[: n + self._p] = self._stops.apply(
                        number, posture, before, row[: n + self._p]
                    )
                    if now is not posture:
                        self.posture = now
            self._numbers[0] = float(number)
        fcntl.lockf(self._file, fcntl.LOCK_UN, 1, _STEP_BYTE)
        return True

    def close(self) -> None:
        os.close(self._file)


class PlantPort(Source):
    """One output or input of the plant. An input that is read from outside stays at rest."""

    def __init__(self, options: PlantOptions, context: Context, name: str) -> None:
        network, path = context.network, context.path(options.path)
        self._plant = context.share(
            ("plant", path), lambda: SharedPlant(network, path, options.seed, options.model)
        )
        outputs = [output.name for output in network.outputs]
        self._is_output = name in outputs
        channels = network.outputs if self._is_output else network.inputs
        self._index = [each.name for each in channels].index(name)
        self._channel = channels[self._index]

    def sample(self, tick: int, now_ns: int) -> float:
        return self._plant.output(tick, self._index) if self._is_output else self._channel.safe

    def write(self, value: float) -> None:
        self._plant.apply(self._index, value - self._channel.operating_point)
