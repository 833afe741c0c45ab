"""Agents in C beside agents in Python, in virtual time."""

import random
from collections import Counter

import numpy as np
import pytest

from benchmarks.firmware import mixed
from benchmarks.healing import faults_of, measure
from benchmarks.line import line
from ebse_can.core.agent import Duty
from ebse_can.core.membership import State
from ebse_can.core.protocol import Protocol
from ebse_can.firmware.agent import FirmwareAgent
from ebse_can.network.build import with_firmware
from ebse_can.wire.messages import Kind
from tests.firmware.support import NETWORKS, in_c, needs, zones
from tests.promise import check_promise
from tests.schedules import FAILED_IN_C, run_schedule
from tests.support import protocol
from tests.worlds import agent, reasons, run_until, traced, world

pytestmark = needs("cc")
QUICK = "cube_budget", "winder", "wide", "zones"


def in_python(chosen):
    return Protocol(with_firmware(chosen.network, []))


def counted(chosen, frames):
    def tap(_, frame_id, data):
        message = chosen.by_id[frame_id]
        assert chosen.codec.decode(message, data), message
        frames[message.kind, message.sender] += 1

    return tap


@pytest.mark.parametrize(
    ("name", "double"),
    [
        *(pytest.param(n, None, marks=[] if n in QUICK else pytest.mark.sweep) for n in NETWORKS),
        pytest.param("cube", True, marks=pytest.mark.sweep),
    ],
)
def test_all_agree_on_as_few_frames_as_in_python(name, double):
    chosen, frames, usual = NETWORKS[name](), Counter(), Counter()
    seconds = 900 / chosen.network.rate_hz
    run = traced(chosen, seconds, tap=counted(chosen, frames), **in_c(chosen, double))
    traced(in_python(chosen), seconds, tap=counted(chosen, usual))
    assert run["sure"].mean() > 0.99
    assert (np.ptp(run["estimates"], axis=1) <= chosen.check.units[: run["true"].shape[1]]).all()
    assert check_promise(chosen, [], run["blocks"]) > 800
    assert frames.total() < 1.1 * usual.total()


@pytest.mark.parametrize("name", ["cube_budget", pytest.param("cube", marks=pytest.mark.sweep)])
def test_the_cube_balances_with_five_of_its_six_arms_in_c(name):
    chosen = NETWORKS[name]()
    assert len(chosen.network.followers) == 5
    tilt, usual = (
        traced(each, 20, **in_c(each))["true"][:, 6].std() for each in (chosen, in_python(chosen))
    )
    assert tilt < 1.5 * usual < 0.02


def test_lost_frames_are_repaired_in_both_directions():
    chosen, frames = NETWORKS["cube"](), Counter()
    running = world(
        chosen, {"kind": "loss", "probability": 0.02}, tap=counted(chosen, frames), **in_c(chosen)
    )
    running.run(5)
    counts = agent(running, "arm1").counts
    assert all(frames[Kind.REQUEST, rank] for rank in range(6))
    assert counts["frames_repaired"] > 5 and counts["frames_resent"] > 5
    assert not counts["dropped_malformed"] and not counts["repairs_failed"]


def test_without_a_linux_board_it_goes_safe_and_never_leads():
    chosen, frames = zones(), Counter()
    crash = {"kind": "crash", "agents": ["left"], "from_s": 3, "to_s": 30}
    running = world(chosen, crash, tap=counted(chosen, frames), **in_c(chosen))
    running.run(3)
    right = agent(running, "right")
    assert right.status.guaranteed and not right.is_safe
    running.run(29)
    assert {"peer_lost", "clock_unsynchronized"} <= reasons(right) and right.is_safe
    run_until(running, lambda: right.status.guaranteed and not right.is_safe)
    assert {sender for kind, sender in frames if kind is Kind.SYNC} == {0}


def test_it_follows_another_linux_board_that_takes_over():
    chosen = mixed(protocol("cube_budget"), ["arm2", "arm3"])
    running = world(chosen, {"kind": "crash", "agents": ["arm1"], "from_s": 1}, **in_c(chosen))
    running.run(4)
    assert {agent(running, f"arm{i}").diagnostics().master for i in range(2, 7)} == {3}
    assert agent(running, "arm2").epochs == 1


def test_with_a_latch_a_node_that_restarts_stops_the_network():
    chosen = NETWORKS["winder"]()
    crash = {"kind": "crash", "agents": ["reel"], "from_s": 2, "to_s": 2.2}
    running = world(chosen, crash, **in_c(chosen))
    running.run(2)
    assert not agent(running, "reel").is_safe
    running.run(6)
    for name in ("feed", "reel"):
        assert reasons(agent(running, name)) == {"stopped_by_fault"}
        assert agent(running, name).is_safe


@pytest.mark.parametrize("kind", ["full_queue", "bus_off", "link_down"])
def test_a_node_that_cannot_send_says_so_though_it_has_only_heartbeats(kind):
    running = world(zones(), {"kind": kind, "agents": ["display"], "from_s": 1}, **in_c(zones()))
    running.run(3)
    assert "bus_down" in reasons(agent(running, "display"))


@pytest.mark.parametrize("ticks", [12, 17, 18, -3, -30_000])
def test_a_loop_that_is_slow_or_a_clock_that_steps_back_ends_in_the_safe_values(ticks):
    """Nothing else is heard, and each wake-up comes that many ticks after the last."""
    running = world(zones(), **in_c(zones()))
    running.run(3)
    right = agent(running, "right")
    now_ns = right.deadline_ns
    for _ in range(12):
        now_ns += ticks * 10**8
        if (duty := right.wake(now_ns, [])) is Duty.SAMPLE:
            right.sample([32.0])
        elif duty is Duty.CLOSE:
            right.finish(right.close())
    assert right.is_safe and not right.status.trusted


def test_the_others_know_at_once_of_a_node_that_leaves():
    chosen, running = zones(), world(zones(), **in_c(zones()))
    running.run(3)
    sent, right = [], agent(running, "right")
    last = right.tick
    right.leave([])
    right.transmit(lambda *frame: not sent.append(frame))
    told, farewell = (chosen.codec.decode(chosen.by_id[i], data) for i, data in sent)
    assert (told.tick, told.values) == (last + 1, (0,))  # the safe value
    assert (farewell.phase, farewell.seq) == (3, told.seq + 1)


def test_a_node_gives_way_to_a_running_one_with_its_id():
    chosen, heard = zones(), []
    running = world(chosen, tap=lambda *frame: heard.append(frame), **in_c(chosen))
    running.run(3)
    compiled = in_c(chosen)["firmware"]
    for rank, state in ((1, State.LISTENING), (2, State.JOINING)):
        member = chosen.network.agents[rank]
        node = FirmwareAgent(compiled[rank], chosen, member, heard[0][0], 7)
        for time_ns, frame_id, data in heard:
            if time_ns > 10**9 and chosen.by_id[frame_id].sender != 2:
                node.wake(time_ns, [(frame_id, data, time_ns, False)])
        assert node.state is state


def test_it_copes_with_late_stamps_and_with_mailboxes_that_reorder(monkeypatch):
    chance, wake, transmit = random.Random(1), FirmwareAgent.wake, FirmwareAgent.transmit

    def stamped_in_a_loop(self, now_ns, arrivals):
        late = [(i, d, at_ns + chance.randrange(200_000), own) for i, d, at_ns, own in arrivals]
        return wake(self, now_ns, late)

    def in_any_order(self, send):
        mailboxes = []
        transmit(self, lambda *frame: not mailboxes.append(frame))
        chance.shuffle(mailboxes)
        reordered.append(len(mailboxes) > 1)
        assert all(send(*frame) for frame in mailboxes)

    reordered, chosen = [], NETWORKS["wide"]()
    monkeypatch.setattr(FirmwareAgent, "wake", stamped_in_a_loop)
    monkeypatch.setattr(FirmwareAgent, "transmit", in_any_order)
    run = traced(chosen, 10, **in_c(chosen))
    assert sum(reordered) > 100 and run["sure"].mean() > 0.95
    assert check_promise(chosen, [], run["blocks"]) > 500


@pytest.mark.sweep
@pytest.mark.parametrize("fault", faults_of(line(8).network))
def test_a_line_of_32_heals_with_all_but_one_in_c(fault):
    chosen = mixed(line(32))
    heal_s, peak, _ = measure(chosen, faults_of(chosen.network)[fault])
    assert heal_s < 2.5 and peak < 0.5


@pytest.mark.parametrize(
    "seed", [3001, 3002, 3003, *(pytest.param(s, marks=pytest.mark.sweep) for s in FAILED_IN_C)]
)
def test_random_fault_schedules(seed):
    """`make test-faults ARGS="3000 8000 --firmware"` runs five thousand."""
    assert run_schedule(seed, firmware=True)[1] > 0
