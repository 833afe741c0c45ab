"""Machines that turn and travel: readings that wrap, speeds, gearing, and start and stop."""

import json
import tomllib

import numpy as np
import pytest

from ebse_can import DesignError, InputError
from ebse_can.core.estimation import Reset
from ebse_can.core.listener import Listener
from ebse_can.core.protocol import Protocol
from ebse_can.errors import EbseError
from ebse_can.wire.messages import Kind, Order
from tests.firmware.support import in_c, needs
from tests.promise import excess
from tests.schedules import WINDER_SEEDS, run_schedule
from tests.support import ROOT, cli, network_from, protocol, raw_config, read_table
from tests.worlds import agent, history_of, reasons, traced, world

CASES = ROOT / "tests/cases"


def winder(speed=1500, **simulation):
    """It has a quick ramp, and starts at once."""
    raw = raw_config("winder")
    setpoint = raw["controller"]["setpoints"][0] | {"initial": speed, "ramp_per_s": 1500}
    simulation = raw["simulation"] | {"setpoints": [], "starts": [0]} | simulation
    return protocol(
        "winder", controller=raw["controller"] | {"setpoints": [setpoint]}, simulation=simulation
    )


def out_of_phase(true):
    return np.abs(true[:, 2] - 2 * true[:, 0])


@pytest.mark.parametrize(("name", "rate", "turn"), [("compass", 40, 360), ("counter", 1500, 65536)])
def test_a_recording_goes_through_its_wrap(name, rate, turn, tmp_path):
    network, data = CASES / f"{name}.toml", CASES / f"{name}.csv"
    cli("estimate", network, data, "--out", tmp_path / "out.csv")
    _, position, rates, sent = read_table(tmp_path / "out.csv").values()
    assert rates == pytest.approx(rate) and not sent.any()
    assert (position - np.loadtxt(data, skiprows=1) + 1) % turn == pytest.approx(1)
    (plain := tmp_path / "plain.toml").write_text(network.read_text().replace(", wraps = true", ""))
    assert "give it wraps = true" in cli("estimate", plain, data).stderr


def test_check_says_how_fast_it_may_turn():
    advice = json.loads(cli("check", "winder", "--json").stdout)["advice"]
    assert any("encoder1 wraps" in line and "10,800 deg/s" in line for line in advice)


def test_the_winder_keeps_its_phase_on_few_frames():
    chosen, times = protocol("winder"), []
    summary = traced(
        chosen, 60, tap=lambda ns, i, _: chosen.by_id[i].is_data and times.append(ns / 1e9)
    )
    apart = out_of_phase(summary["true"])
    assert max(apart[:2400].max(), apart[2700:].max()) < 0.6 and apart.max() < 2.5
    assert summary["true"][-600:, 1].mean() == pytest.approx(1500, abs=1)
    assert summary["guaranteed"] == 1 and excess(chosen, summary["blocks"]).max() <= 1
    resting, turning = (sum(start < t < start + 8 for t in times) / 8 for start in (2, 25))
    assert turning <= min(12, 1.3 * resting)


def test_a_year_of_turning_costs_no_precision():
    """The plant begins where a year at 500 rpm has left it."""
    turns = 500 * 60 * 24 * 365
    young, old = (traced(winder(x0=[180 * n, 0, 360 * n, 0]), 8) for n in (0, turns))
    assert old["true"][-1, 2] > 360 * turns
    assert out_of_phase(old["true"])[240:].max() < out_of_phase(young["true"])[240:].max() + 0.2
    assert old["guaranteed"] == 1 and "check_mismatches" not in old["events"]


def test_nothing_that_an_agent_holds_grows_with_the_turns():
    running = world(winder())
    running.run(12)
    tick = agent(running, "reel").recall(running.tick - 1)
    assert running.state[2] > 30_000
    assert np.abs([tick.estimate[0], tick.estimate[2], *tick.setpoints.places]).max() < 361


def cart(**setpoint):
    raw = tomllib.loads((CASES / "textbook.toml").read_text())
    raw["controller"]["setpoints"] = [{"name": "r", "agent": "motor", **setpoint}]
    return raw


@pytest.mark.parametrize(("feedforward", "least", "most"), [(False, 0.5, 2), (True, 0, 0.02)])
def test_feedforward_takes_the_lag_out_of_a_ramp(feedforward, least, most):
    raw = cart(output="encoder", ramp_per_s=0.5, feedforward=feedforward)
    raw["simulation"] = {"setpoints": [{"at_s": 0, "name": "r", "value": 4.5}]}
    running = world(Protocol(network_from(raw)))
    running.run(7)
    wanted = agent(running, "motor").recall(running.tick).setpoints.values[0]
    assert least < abs(wanted - running.state[0]) < most


def test_a_belt_that_does_not_wrap_is_told_a_speed():
    raw = cart(rate_of={"encoder": 1}, range=[-1, 1], initial=0.5)
    running = world(Protocol(network_from(raw)))
    running.run(7)
    assert running.state == pytest.approx([3.5, 0.5], abs=0.03)


@pytest.mark.parametrize("rule", ["paper", "budget"])
def test_a_heading_is_reached_the_short_way_round(rule):
    raw = cart(output="encoder", initial=4.5) | {"simulation": {"x0": [-4.5, 0]}}
    raw["model"]["outputs"][0]["wraps"], raw["observer"]["x0"] = True, [-4.5, 0]
    raw["trigger"] = {"rule": rule, "tolerance": {"position": 0.01} if rule == "budget" else {}}
    running = world(Protocol(network_from(raw)))
    running.run(7)
    assert running.state[0] == pytest.approx(-5.5, abs=0.03)


def switches(running):
    """Fills as the world runs: by agent, the ticks at which it stopped or started."""
    found, was = {board.member.name: [] for board in running.boards}, {}

    def on_close(board):
        stopped = board.agent.status.stopped
        if was.setdefault(board, True) != stopped:
            found[board.member.name].append(board.agent.tick)
        was[board] = stopped

    running.on_close = on_close
    return found


def test_it_comes_up_stopped_and_all_switch_on_one_tick():
    chosen = winder(starts=[1], stops=[2])
    listener = Listener(chosen)
    running = world(chosen, tap=lambda ns, frame_id, data: listener.receive(frame_id, data, ns))
    ticks = switches(running)
    running.run(0.9)
    status = agent(running, "reel").status
    assert str(status) == "not started (feed)" and status.guaranteed and running._inputs == [0, 0]
    running.run(4)
    assert ticks == {"feed": [64, 124], "reel": [64, 124]} and running._inputs == [0, 0]
    assert reasons(agent(running, "reel")) == {"stopped"} and listener.status.stopped


def test_a_start_takes_up_from_where_the_machine_is():
    true = traced(winder(starts=[0, 3.5], stops=[3]), 7)["true"]
    coasting, after = true[213], true[214:]
    assert 300 < coasting[1] < 700
    assert np.abs(np.diff(after[:, 1])).max() * 60 < 2.5 * 1500  # not much beyond the ramp
    assert after[:, 1].max() < 1560 and after[-1, 1] == pytest.approx(1500, abs=15)


@pytest.mark.parametrize("gap", range(-3, 4))
def test_a_stop_wins_over_a_start(gap):
    running = world(winder(starts=[]))
    for tick in range(30, 40):
        running.run(tick / 60)
        for name, order, at in (("feed", Order.START, 35 + gap), ("reel", Order.STOP, 35)):
            if tick == at:
                agent(running, name).give_order(order)
    running.run(2)
    assert all(board.agent.status.stopped for board in running.boards)


@pytest.mark.parametrize("repair", [True, False])
def test_a_stop_gets_through_though_every_copy_is_lost(repair):
    file = winder().network.file.model_dump(exclude_defaults=True) | {
        "protocol": {"repair": repair}
    }
    running = world(chosen := Protocol(network_from(file)))
    running.run(1)
    agent(running, "reel").give_order(Order.STOP)
    running.bus.drop = lambda frame_id, *_: chosen.by_id[frame_id].kind is Kind.SETPOINT
    running.run(1.15)
    assert not agent(running, "feed").status.stopped
    running.bus.drop = None
    running.run(3)
    assert all(board.agent.status.stopped for board in running.boards) and running._inputs == [0, 0]


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "sensor", "agents": ["reel"], "to_s": 2.5},
        {"kind": "crash", "agents": ["reel"], "to_s": 1.1},
        {"kind": "crash", "agents": ["feed"], "to_s": 4},
        {"kind": "link_down", "to_s": 3},
    ],
    ids=lambda fault: f"{fault['kind']} until {fault['to_s']}",
)
def test_after_going_safe_it_stays_stopped_until_a_start(fault):
    running = world(winder(), fault | {"from_s": 1})
    running.run(7)
    assert all("stopped_by_fault" in reasons(board.agent) for board in running.boards)
    assert running._inputs == [0, 0]
    agent(running, "feed").give_order(Order.START)
    running.run(10)
    assert running.state[1] == pytest.approx(1500, abs=20)


def test_a_start_is_refused_while_a_sensor_has_failed():
    running = world(winder(starts=[]), {"kind": "sensor", "agents": ["reel"]})
    running.run(1)
    with pytest.raises(EbseError, match=r"cannot start now \(sensor failed \(reel\)"):
        agent(running, "feed").give_order(Order.START)


@pytest.mark.parametrize("number", range(6))
def test_the_winder_goes_through_the_fault_schedules(number):
    assert run_schedule(2400 + 50 * number + WINDER_SEEDS)[1]


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        (lambda raw: raw["model"]["A"][1].__setitem__(0, -1), DesignError, "a whole turn of"),
        (lambda raw: raw["controller"]["setpoints"][0].pop("range"), InputError, "needs a range"),
        (
            lambda raw: raw["controller"]["setpoints"][0].update(output="x"),
            InputError,
            "exactly one",
        ),
        (
            lambda raw: raw["controller"]["setpoints"][0].update(rate_of={"e": 1}),
            InputError,
            "no output 'e'",
        ),
        (lambda raw: raw.pop("safety"), InputError, "simulation.starts: it is for safety.latch"),
    ],
)
def test_mistakes_are_named(change, error, text):
    change(raw := tomllib.loads((ROOT / "configs/winder.toml").read_text()))
    with pytest.raises(error, match=text):
        network_from(raw)


def test_a_share_survives_a_stall_that_is_caught_up_in_steps():
    """While the speed ramps up, a frozen torque is far from what the others take it to be."""
    chosen = winder()
    summary = traced(chosen, 4, {"kind": "stall", "agents": ["reel"], "from_s": 0.1, "to_s": 0.45})
    assert summary["sure"][-1].all()
    assert excess(chosen, summary["blocks"])[30:].max() <= 1


def test_a_stop_from_a_board_that_has_missed_the_start_is_not_lost():
    raw = winder(starts=[]).network.file.model_dump(exclude_defaults=True)
    raw["agents"].append({"name": "panel", "id": 3})
    cut = {"kind": "link_down", "agents": ["panel"], "from_s": 0.5, "to_s": 3}
    running = world(Protocol(network_from(raw)), cut)
    running.run(2)
    agent(running, "feed").give_order(Order.START)
    with pytest.raises(EbseError, match="not in touch"):
        agent(running, "panel").give_order(Order.STOP)
    running.run(2.9)
    assert not agent(running, "reel").status.stopped
    running.run(5)
    assert "stopped (panel)" in str(agent(running, "reel").status)


def test_a_board_that_shuts_down_stops_the_others_at_once():
    running = world(winder())
    running.run(1)
    board = running.boards[1]
    board.agent.leave([0.0])
    board.agent.transmit(lambda *frame: running.bus.offer(board, running.now_ns, *frame))
    running.kill(board)
    running.run(1.15)
    assert "stopped by fault (reel)" in str(agent(running, "feed").status)


def test_a_ramp_goes_the_short_way_round():
    raw = cart(output="encoder", initial=4.5, ramp_per_s=0.5, feedforward=True)
    raw["model"]["outputs"][0]["wraps"], raw["observer"]["x0"] = True, [4.5, 0]
    raw["simulation"] = {"setpoints": [{"at_s": 0, "name": "r", "value": -4.5}]}
    true = traced(Protocol(network_from(raw)), 8)["true"][:, 0]
    assert true.min() > 4.45 and true[-1] == pytest.approx(5.5, abs=0.03)


def coasting_cart(speed, fault):
    """It has no friction. A whole turn of its encoder in a tick is a speed of 600."""
    raw = tomllib.loads((CASES / "textbook.toml").read_text())
    del raw["controller"]
    raw["model"]["A"][1][1], raw["model"]["outputs"][0]["wraps"] = 0, True
    raw["observer"]["x0"], raw["simulation"] = [0, speed], {"x0": [0, speed]}
    return world(Protocol(network_from(raw)), fault | {"from_s": 1, "to_s": 1.2})


@pytest.mark.parametrize(("thrown_by", "ends_at"), [(3, 10), (600, 610), (-1200, -1190)])
def test_an_estimate_that_a_fault_throws_onto_an_alias_has_no_guarantee(thrown_by, ends_at):
    running = coasting_cart(10, {"kind": "sensor", "agents": ["track"]})
    running.run(1.1)
    for board in running.boards:
        tick = board.agent.recall(running.tick - 2)
        estimate = [tick.estimate[0], tick.estimate[1] + thrown_by]
        reset = Reset(0, estimate, tick.held, tick.setpoints)
        history_of(board.agent).put_reset(tick.number, reset)
    running.run(20)
    for board in running.boards:
        assert board.agent.estimate[1] == pytest.approx(ends_at, abs=1)
        assert reasons(board.agent) == (set() if ends_at == 10 else {"settling"})
        assert board.agent.settling is None


@pytest.mark.parametrize("kind", ["stall", "crash"])
def test_a_shaft_that_keeps_over_half_a_turn_a_reading_gets_the_guarantee_back(kind):
    running = coasting_cart(500, {"kind": kind, "agents": ["motor"]})
    running.run(20)
    for board in running.boards:
        assert board.agent.status.guaranteed
        assert board.agent.estimate[1] == pytest.approx(500, abs=1)


@pytest.mark.parametrize("firmware", [False, pytest.param(True, marks=needs("cc"))])
def test_a_board_that_was_long_out_of_touch_does_not_obey_a_start_that_it_missed(firmware):
    """The panel gives it before it can know of the cut, and has no actuator that would trip."""
    raw = winder(starts=[]).network.file.model_dump(exclude_defaults=True)
    raw["agents"][1]["firmware"] = firmware
    raw["agents"] += [{"name": "panel", "id": 0}, {"name": "screen", "id": 3}]
    cut = {"kind": "partition", "agents": ["feed", "reel"], "from_s": 1, "to_s": 5}
    silent = {"kind": "sensor", "agents": ["reel"], "from_s": 1, "to_s": 5.5}
    chosen = Protocol(network_from(raw))
    running = world(chosen, cut, silent, **in_c(chosen))
    ticks = switches(running)
    running.run(1.05)
    agent(running, "panel").give_order(Order.START)
    running.run(9)
    assert ticks["panel"] and not ticks["feed"] and not ticks["reel"]
    assert all(board.agent.status.stopped for board in running.boards)
