"""An overbooked bus. `python -m benchmarks line` has the whole runs of 32 and 64 stations."""

import tomllib
from functools import cache

import cantools
import numpy as np
import pytest

from benchmarks.line import line, measure
from ebse_can.core.protocol import Protocol
from ebse_can.design.bounds import Limits
from ebse_can.design.check import check_network
from ebse_can.errors import InputError
from ebse_can.examples.line import line_file
from ebse_can.wire.messages import Kind
from tests.promise import excess
from tests.support import network, network_from
from tests.worlds import apart, traced, world

STATIONS = 12


@cache
def crowded(*jolts_s, until_s=0.01):
    """12 stations on a bus that carries 6 frames a tick, as 32 would have at 125 kbit/s."""
    raw = tomllib.loads(line_file(STATIONS))
    raw["bus"]["bitrate"] = 50_000
    rate = [each for i in range(STATIONS) for each in (0, 12 * (-1) ** (i // 2))]
    raw["simulation"]["disturbances"] += [
        {"from_s": at, "to_s": at + until_s, "rate": rate} for at in jolts_s
    ]
    return Protocol(network_from(raw))


def test_when_all_are_jolted_the_status_says_so_and_nothing_is_lost():
    chosen = crowded(0.7)
    summary = traced(chosen, 1.9)
    assert summary["max_from_central"]["speed12"] > 0.02
    assert excess(chosen, summary["blocks"]).max() <= 1
    assert set(summary["reasons"]) == {"congested"}
    assert set(summary["events"]) == {"frames_late"}
    assert summary["sure"][-12:].all()
    assert np.ptp(summary["estimates"][-1], axis=0).max() == 0


def test_under_a_lasting_overload_all_get_turns_and_nobody_looks_dead():
    chosen, sent = crowded(*(0.2 + tick / 30 for tick in range(75))), []
    running = world(
        chosen, tap=lambda _, frame_id, __: sent.append((running.tick, chosen.by_id[frame_id]))
    )
    running.run(2.7)
    for rank in range(STATIONS):
        ticks = [tick for tick, m in sent if m.sender == rank and m.kind is Kind.CORRECTION]
        assert np.diff([15, *ticks, 160]).max() <= 3 * chosen.schedule.drain_ticks + 2
    running.run(4)
    assert apart(running) == 0
    summary = running.finish()
    assert summary["reasons"]["congested"] > 0.55
    assert not {"peer_lost", "bus_down", "estimates_differ"} & set(summary["reasons"])


def test_a_join_takes_one_agents_state_and_leaves_the_others_within_tolerance():
    crash = {"kind": "crash", "agents": ["roller1"], "from_s": 0.3, "to_s": 0.4}
    summary = traced(crowded(), 4, crash)
    assert summary["events"]["resets"] == STATIONS
    assert summary["traffic"]["by_kind"]["reset"]["frames"] <= 3 * STATIONS + 1
    assert summary["sure"][-1].all()


def test_boards_that_start_at_different_times_all_come_to_run():
    late = [
        {"kind": "crash", "agents": [f"roller{i}"], "from_s": 0, "to_s": 0.1 + i % 5 / 10}
        for i in range(2, STATIONS + 1)
    ]
    running = world(crowded(), *late)
    running.run(4)
    assert apart(running) == 0
    assert running.finish()["traffic"]["bus_load"] < 0.5


def test_loss_is_repaired_without_a_reset():
    summary = traced(crowded(), 3, {"kind": "loss", "probability": 0.02})
    assert summary["events"]["frames_repaired"] > 0  # the first losses
    assert summary["events"]["dropped_duplicate"] > 100  # and then frames are sent again unasked
    assert "resets" not in summary["events"]


def test_other_equipment_takes_its_share_and_wins_arbitration():
    frames = []
    summary = traced(
        crowded(), 3, {"kind": "load", "share": 0.3}, tap=lambda _, i, __: frames.append(i)
    )
    assert summary["traffic"]["other_load"] == pytest.approx(0.3, abs=0.04)
    assert min(frames) == 0xFF
    assert summary["traffic"]["bus_load"] < 0.3  # ours alone


def test_the_dbc_names_the_states_of_a_correction():
    chosen, frames = crowded(0.1), []
    world(chosen, tap=lambda _, frame_id, data: frames.append((chosen.by_id[frame_id], data))).run(
        0.4
    )
    database = cantools.database.load_string(chosen.dbc(), strict=True)
    corrections = [(message, data) for message, data in frames if message.kind is Kind.CORRECTION]
    assert len(corrections) > STATIONS
    for message, data in corrections:
        total = chosen.rule.total({message: chosen.codec.decode(message, data).values})
        shown = {k.split("_")[0]: v for k, v in database.decode_message(message.id, data).items()}
        for name, value in zip(chosen.network.state_names, total, strict=True):
            assert shown.get(name, 0) == pytest.approx(value)


def test_admission_goes_by_the_expected_load():
    result = check_network(crowded().network, Limits())
    assert result["ok"]
    assert (
        result["housekeeping_load"]
        < result["expected_bus_load"]
        < 0.4
        < 3
        < result["peak_bus_load"]
    )
    assert 0.05 < result["drain_s"] < 0.1
    assert "bus.overbook = true" in line(6, bus={"bitrate": 125_000}).misfit()
    tight = {"rule": "budget", "tolerance": {f"speed{i}": 1e-4 for i in range(1, 7)}}
    slow = line(6, bus={"bitrate": 50_000, "overbook": True}, trigger=tight)
    assert "the expected load is" in slow.misfit()
    with pytest.raises(InputError, match=r"bus\.overbook: it needs the budget rule"):
        network("cube", bus={"overbook": True})


@pytest.mark.sweep
@pytest.mark.parametrize(("stations", "case"), [(32, "30% other load"), (64, "plain")])
def test_the_lines_meet_their_targets(stations, case):
    _, _, within, _, lag, load, *_ = measure(stations, case, 10)
    assert float(within[:-1]) >= 99
    assert float(lag) <= 1.15
    assert float(load[:-1]) < 40
