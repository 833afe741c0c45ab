"""The daemon that a competent engineer would write in an afternoon.

python-can's Notifier, cantools, filterpy's steady-state filter and `asyncio.sleep`, sending every
output and input on every tick. It has no clock sync, and starts at a time that it is given.

    python -m benchmarks.baseline NET AGENT CHANNEL PLANT START_S TICKS PRIORITY
"""

import asyncio
import contextlib
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import can
import cantools
import numpy as np
from filterpy.kalman import KalmanFilter

from benchmarks.common import memory_mb
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.process import set_priority
from ebse_can.drivers.plant import SharedPlant
from ebse_can.network.build import load_network


def limited(value: float, limit: float, last: float) -> float:
    """What cantools can encode. The plant gives NaN while another process holds it."""
    return last if math.isnan(value) else float(np.clip(value, -limit, limit))


def _summary_us(times_s: list[float]) -> dict[str, float]:
    p50, p99, most = np.percentile(times_s, [50, 99, 100]) * 1e6
    return {"p50": p50, "p99": p99, "max": most}


async def main(
    path: str, name: str, channel: str, plant_path: str, start: str, ticks: str, priority: str
) -> dict[str, Any]:
    network = load_network(path)
    protocol, agent = Protocol(network), network.agent(name)
    database = cantools.database.load_string(protocol.dbc())
    sensors, actuators = (
        database.get_message_by_frame_id(message.id)
        for message in protocol.worst_case
        if message.sender == agent.rank
    )
    plant = SharedPlant(network, Path(plant_path), 0)
    observer = KalmanFilter(len(network.states), len(network.outputs), len(network.inputs))
    observer.F, observer.B, observer.H, observer.K = network.A, network.B, network.C, network.L
    observer.x = network.x0.copy()
    values = {channel.name: 0.0 for channel in network.outputs + network.inputs}

    def on_frame(frame: can.Message) -> None:
        values.update(database.decode_message(frame.arbitration_id, frame.data))

    def send(message: Any, tick: int) -> None:
        values.update(seq=tick % 256, tick=tick % 256)
        data = message.encode({signal.name: values[signal.name] for signal in message.signals})
        with contextlib.suppress(can.CanOperationError):  # a full queue loses the frame
            bus.send(can.Message(arbitration_id=message.frame_id, data=data, is_extended_id=False))

    bus = can.Bus(channel, "ebse_local", ignore_config=True)
    notifier = can.Notifier(bus, [on_frame], loop=asyncio.get_running_loop())
    set_priority(int(priority))
    await asyncio.sleep(float(start) - 0.1 - time.monotonic())
    lateness, to_write, window_s = [], [], protocol.schedule.window_ns / 1e9
    started_s, started_cpu_s = time.monotonic(), time.process_time()
    for tick in range(int(ticks)):
        due_s = float(start) + tick / network.rate_hz
        await asyncio.sleep(due_s - time.monotonic())
        lateness.append((sampled_s := time.monotonic()) - due_s)
        for i in agent.outputs:
            key = network.outputs[i].name
            values[key] = limited(plant.output(tick, i), 1.5, values[key])
        send(sensors, tick)
        observer.predict_steadystate(np.array([values[each.name] for each in network.inputs]))
        await asyncio.sleep(due_s + window_s - time.monotonic())
        observer.update_steadystate(np.array([values[each.name] for each in network.outputs]))
        u = network.F @ observer.x
        for i in agent.inputs:
            key = network.inputs[i].name
            values[key] = limited(u[i], 6, values[key])
            plant.apply(i, values[key])
        to_write.append(time.monotonic() - sampled_s)
        send(actuators, tick)
    share = (time.process_time() - started_cpu_s) / (time.monotonic() - started_s)
    notifier.stop()
    bus.shutdown()
    return {
        "lateness_us": _summary_us(lateness),
        "sample_to_write_us": _summary_us(to_write),
        "ticks_missed": sum(each > 1 / network.rate_hz for each in lateness),
        "cpu_share": share,
        "memory_mb": memory_mb(field="VmHWM"),
    }


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(*sys.argv[1:]))))
