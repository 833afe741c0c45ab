"""Mock devices on a live bus, and the guide's two daemons beside them."""

import contextlib
import threading
import time

import can
import numpy as np
import tomlkit

from tests.devices.bench import guide


@contextlib.contextmanager
def on_bus(channel, *devices):
    interface, ended = "ebse_local" if "/" in channel else "socketcan", threading.Event()
    standard = [{"can_id": 0, "can_mask": 0, "extended": False}]

    def serve(bus):
        while not ended.is_set():
            heard = bus.recv(0.01)
            for device in devices:
                now_s = time.monotonic()
                answers = device.on_frame(heard, now_s) if heard else []
                for frame in answers + device.step(now_s):
                    bus.send(frame)

    with can.Bus(channel, interface, ignore_config=True, can_filters=standard) as bus:
        (thread := threading.Thread(target=serve, args=[bus])).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


def slowed_guide(folder, channel, slowed):
    """The same machine with its time stretched, so that an emulated CPU can keep its ticks."""
    agents, path = guide(folder), folder / "winder.toml"
    raw = tomlkit.parse(path.read_text()).unwrap()
    for key in ("A", "B"):
        raw["model"][key] = (np.array(raw["model"][key]) / slowed).tolist()
    raw["controller"]["offset_time_s"] *= slowed
    raw["controller"]["setpoints"][0]["ramp_per_s"] /= slowed**2
    raw |= {"rate_hz": 60 / slowed, "simulation": {}, "protocol": {"window_s": 0.004 * slowed}}
    raw["safety"]["after_s"] = 0.15 * slowed
    path.write_text(tomlkit.dumps(raw))
    agents["feed"]["actuators"]["torque1"] |= {
        "ready_s": 2 * slowed,
        "max_age_s": 0.2 + 0.3 * slowed,
    }
    agents["reel"]["actuators"]["torque2"] |= {"ready_s": 2 * slowed, "heartbeat_s": 0.1 * slowed}
    for name, agent in agents.items():
        (folder / f"{name}.toml").write_text(tomlkit.dumps(agent | {"channel": channel}))
