import pytest

from ebse_can.core.node import Replica
from ebse_can.sim.faults import random_script
from ebse_can.sim.world import World
from tests.schedules import random_protocol


@pytest.mark.parametrize("seed", range(4))
def test_the_tuned_way_in_does_what_the_plain_one_does(seed, monkeypatch):
    def run():
        chosen, frames = random_protocol(seed), []
        running = World(
            chosen, seed, random_script(chosen.network, seed, 3), tap=lambda *f: frames.append(f)
        )
        running.run(4)
        return frames, running.finish()

    tuned = run()
    monkeypatch.setattr(Replica, "on_data", Replica.on_sequenced)
    assert run() == tuned
