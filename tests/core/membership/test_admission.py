import pytest

from ebse_can.core.agent import Agent
from ebse_can.core.protocol import Protocol
from ebse_can.sim.board import Board
from ebse_can.wire.messages import Kind
from tests.support import NOISY, network, protocol
from tests.worlds import (
    agent,
    world,
)


def add_board(running, chosen, name):
    """One more board, whose agent may have another file or an id that is taken."""
    member = chosen.network.agent(name)
    board = Board(member, None, running._rng)
    board.agent = newcomer = Agent(chosen, member, running.now_ns, nonce=7)
    running.boards.append(board)
    running._wake_at(board, running.now_ns + 1)
    running.recorder.add = lambda *row: None
    return newcomer


def test_a_wrong_fingerprint_is_named_and_kept_out():
    running = world(protocol("rav4", **NOISY), {"kind": "crash", "agents": ["imu"], "from_s": 0.5})
    running.run(2)
    mismatched = add_board(running, Protocol(network("rav4", reset={"period_s": 4})), "imu")
    running.run(2.5)
    assert "Give every board the same network file" in mismatched.refusal
    witness = agent(running, "dashboard")
    assert ("peer_lost", "imu") in witness.status.faults
    assert {message.kind for message in mismatched.diagnostics().frames_sent} == {Kind.HEARTBEAT}
    assert any("Keeping out imu" in note for note in witness.notes)


@pytest.mark.parametrize("name", ["front_axle", "imu"])
def test_a_second_agent_with_an_id_in_use_is_kept_out(name):
    chosen = protocol("rav4", **NOISY)
    running = world(chosen)
    running.run(2)
    first, second = agent(running, name), add_board(running, chosen, name)
    running.run(3.5)
    assert f"({name}) is already in use" in second.refusal
    assert first.refusal is None
    assert all(board.agent.status.guaranteed for board in running.boards[:4])
