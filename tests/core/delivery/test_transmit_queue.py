import pytest

from tests.support import BOTH_CUBES, protocol
from tests.worlds import (
    agent,
    apart,
    history_of,
    world,
)


@pytest.mark.parametrize("lone_ticks", [256, 257, 512])
def test_a_lone_nodes_stale_backlog_is_not_taken_for_fresh(lone_ticks):
    """After a multiple of 256 ticks, the old frames' tick fields look just like new ones."""
    alone = {"kind": "partition", "agents": ["arm3"], "from_s": 1, "to_s": 1 + lone_ticks / 60}
    running = world(protocol("cube"), alone)
    running.run(alone["to_s"] - 0.1)
    by_id, decode = running.protocol.by_id, running.protocol.codec.decode
    stuck = [(by_id[i], data) for _, i, data in running.boards[2].outgoing if by_id[i].is_data]
    stuck = [(message, decode(message, data).values) for message, data in stuck]
    running.run(alone["to_s"] + 0.05)
    witness = agent(running, "arm1")
    assert witness.counts["dropped_sender_not_admitted"] >= len(stuck) > 0
    ticks = history_of(witness).ticks.values()
    taken = [frame for t in ticks for frame in (t.input_frames | t.sensor_frames).items()]
    assert not set(stuck) & set(taken)


@BOTH_CUBES
def test_a_frame_that_never_left_is_taken_out_again(name):
    running = world(
        protocol(name), {"kind": "full_queue", "agents": ["arm1"], "from_s": 10, "to_s": 10.3}
    )
    running.run(10.6)
    summary = running.finish()
    assert summary["events"]["frames_expired"] > 0
    assert (apart(running), summary["events"].get("resets", 0)) == (0, 0)
