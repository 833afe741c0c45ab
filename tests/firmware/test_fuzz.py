"""No frame can crash a node, hang it, or make it send or command what is out of range."""

import os
import struct
from pathlib import Path

import pytest

from tests.firmware.support import NETWORKS, in_c, library_of, needs, run
from tests.worlds import world

SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
SEEDS, TICKS = int(os.environ.get("EBSE_FUZZ_SEEDS", "150")), 400


def record(chosen, path):
    """What the last agent hears, which restarts once."""
    last, seconds, frames = chosen.network.agents[-1], TICKS / chosen.network.rate_hz, []

    def tap(time_ns, frame_id, data):
        if chosen.by_id[frame_id].sender != last.rank:
            frames.append(struct.pack("<IIB67s", time_ns // 1000, frame_id, len(data), data))

    crash = {"kind": "crash", "agents": [last.name], "from_s": seconds / 4, "to_s": seconds / 3}
    world(chosen, crash, tap=tap, **in_c(chosen)).run(seconds)
    path.write_bytes(b"".join(frames))


@needs("cc", "gcc")
@pytest.mark.parametrize(
    ("name", "double"),
    [
        ("winder", False),
        *(
            pytest.param(name, False, marks=pytest.mark.sweep)
            for name in NETWORKS
            if name != "winder"
        ),
        *(pytest.param(name, True, marks=pytest.mark.sweep) for name in ("cube", "winder")),
    ],
)
def test_spoilt_and_forged_frames_under_the_sanitizers(folder, name, double):
    library_of(name, double).write(folder)
    record(NETWORKS[name](), folder / "bus")
    sources = *folder.glob("*.c"), Path(__file__).with_name("fuzz.c")
    run("gcc", "-std=c99", "-g", "-O1", *SANITIZERS, "-I.", *sources, "-lm", folder=folder)
    quiet = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # which fails in some containers
    running_ticks = int(run("./a.out", "bus", 0, SEEDS, folder=folder, env=quiet))
    assert running_ticks > SEEDS * TICKS / 3  # so the frames did get far
