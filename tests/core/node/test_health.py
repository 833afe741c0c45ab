"""The status says so when the bound may be broken, and only for as long."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from ebse_can.cli._options import EXAMPLES
from ebse_can.core.agent import Agent
from ebse_can.core.protocol import Protocol
from ebse_can.network.build import periodic
from tests.promise import excess
from tests.support import (
    BOTH_CUBES,
    NOISY,
    REACTOR_BUDGET,
    network,
    network_from,
    protocol,
    raw_config,
)
from tests.worlds import agent, reasons, traced, world

BOTH_RULES = pytest.mark.parametrize(
    "tables", [{}, {"trigger": REACTOR_BUDGET}], ids=["paper", "budget"]
)


def jolted_reactor(at_s, **tables):
    jump = [{"from_s": at_s, "to_s": at_s + 0.01, "rate": [120, 60, 0, 0]}]
    simulation = raw_config("batch_reactor")["simulation"] | {"disturbances": jump}
    return protocol("batch_reactor", simulation=simulation, **tables)


@BOTH_RULES
def test_frames_that_miss_the_window_are_reported_with_the_cure(tables):
    chosen = jolted_reactor(3, **tables)
    delay = {"kind": "delay", "delay_s": chosen.schedule.window_ns / 1e9 + 0.001, "to_s": 4}
    summary = traced(chosen, 14, delay)
    assert summary["max_from_central"]["x1"] > 2 * chosen.rule.bound(chosen.network.agents)[0]
    assert excess(chosen, summary["blocks"])[1:].max() <= 1  # tick 0 could not know yet
    assert summary["sure"][10:240].mean() < 0.05
    assert summary["sure"][-1].all()
    assert summary["events"]["frames_late"] > 10
    running = world(chosen, delay)
    running.run(1)
    status = agent(running, "controller").status
    assert status.trusted
    assert "window too short (controller): frames come late, so raise protocol.window_s" in str(
        status
    )


def test_a_wider_window_is_the_cure():
    delay = {"kind": "delay", "delay_s": 0.004, "from_s": 0.5, "to_s": 1.5}
    assert traced(jolted_reactor(1), 2, delay)["guaranteed"] < 1
    assert traced(jolted_reactor(1, protocol={"window_s": 0.008}), 2, delay)["guaranteed"] == 1


def test_one_late_frame_costs_a_few_ticks():
    delay = {"kind": "delay", "delay_s": 0.006, "from_s": 1.01, "to_s": 1.02}
    unsure = ~traced(jolted_reactor(1, trigger=REACTOR_BUDGET), 2, delay)["sure"].all(axis=1)
    assert 0 < unsure.sum() <= 6


@BOTH_CUBES
@pytest.mark.parametrize(
    ("kind", "victim"), [("sensor", "arm4"), ("crash", "arm1"), ("stall", "arm2")]
)
def test_the_cube_has_its_guarantee_back_within_a_second(name, kind, victim):
    summary = traced(
        protocol(name), 2.3, {"kind": kind, "agents": [victim], "from_s": 1, "to_s": 1.1}
    )
    assert not summary["sure"][62:80].all()
    assert summary["sure"][126:].all()
    assert excess(protocol(name), summary["blocks"])[80:].max() <= 1


@BOTH_RULES
@pytest.mark.parametrize("kind", ["link_down", "partition"])
def test_a_large_jump_behind_a_cut_cable_keeps_it_away_for_longer(tables, kind):
    cut = {"kind": kind, "agents": ["probe1"], "from_s": 1, "to_s": 2.2}
    calm = protocol("batch_reactor", safety={"after_s": 9}, **tables)
    chosen = jolted_reactor(1.9, safety={"after_s": 9}, **tables)
    summary = traced(chosen, 9, cut)
    assert excess(chosen, summary["blocks"])[120:].max() <= 1
    assert summary["sure"][-1].all()
    assert summary["guaranteed"] < traced(calm, 9, cut)["guaranteed"]


def test_the_centralized_observer_lacks_a_reading_that_nobody_took():
    chosen = Protocol(periodic(network("rav4", **NOISY)))
    stall = {"kind": "stall", "agents": ["front_axle"], "from_s": 0.51, "to_s": 0.7}
    summary = traced(chosen, 1, stall)
    assert max(summary["max_from_central"].values()) < 1e-12
    assert np.abs(summary["central"] - traced(chosen, 1)["central"]).max() > 1e-3


def test_tightening_comes_to_an_end():
    sensor = {"kind": "sensor", "agents": ["probe1"], "from_s": 0.5, "to_s": 0.6}
    running = world(protocol("batch_reactor"), sensor)
    running.run(0.8)
    recovery = agent(running, "probe1")._epoch.health.recovery
    assert recovery.tightening > 0
    running.run(22)
    assert (recovery.active, recovery.tightening) == (False, 0)


def test_an_agent_with_other_gains_is_named():
    chosen = protocol("batch_reactor")
    other = Protocol(replace(chosen.network, L=1.3 * chosen.network.L))
    running = world(chosen)
    running.boards[1].agent = Agent(other, other.network.agents[1], 0, nonce=7)
    running.run(12)
    witness = agent(running, "controller")
    assert [f.agent for f in witness.status.faults if f.reason == "gains_differ"] == ["probe2"]
    assert "gains_differ" in reasons(agent(running, "probe2"))


def test_loss_is_not_taken_for_other_gains():
    summary = traced(protocol("batch_reactor"), 10, {"kind": "loss", "probability": 0.4})
    assert summary["events"]["resets"] > 12
    assert "gains_differ" not in summary["reasons"]


def test_late_heartbeats_give_warning_before_any_measurement_is_late():
    jump = [{"from_s": 6, "to_s": 6.05, "rate": [30, 30]}]
    raw = tomllib.loads((EXAMPLES / "starter.toml").read_text("utf-8"))
    chosen = Protocol(network_from(raw | {"simulation": {"disturbances": jump}}))
    summary = traced(
        chosen, 8, {"kind": "delay", "delay_s": chosen.schedule.window_ns / 1e9 + 0.001}
    )
    assert summary["max_from_central"]["zone2"] > 2 * chosen.rule.bound(chosen.network.agents)[1]
    assert excess(chosen, summary["blocks"]).max() <= 1


def test_with_endless_patience_an_agent_still_waits_for_its_first_trust():
    chosen = protocol("batch_reactor", safety={"after_s": float("inf")})
    restart = {"kind": "crash", "agents": ["controller"], "from_s": 1, "to_s": 2}
    running = world(chosen, {"kind": "crash", "agents": ["probe1"], "from_s": 0.5}, restart)
    running.run(4)
    controller = agent(running, "controller")
    assert controller.estimate and "peer_lost" in reasons(controller)
    assert list(controller.applied.values()) == controller.safe_command


def test_a_stall_does_not_hide_a_lost_peer():
    stall = {"kind": "stall", "agents": ["controller"], "from_s": 2, "to_s": 2.6}
    running = world(
        protocol("batch_reactor"), {"kind": "crash", "agents": ["probe1"], "from_s": 0.5}, stall
    )
    seen = []  # at a sample, the missed ticks are published with the status as it then is
    running.on_sample = lambda b: b.agent.missed and seen.append(reasons(b.agent))
    running.run(3)
    assert seen and all({"peer_lost", "catching_up"} <= set(each) for each in seen)
