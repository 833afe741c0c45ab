"""A room with two heaters, and thermometers that are unplugged, frozen or have fallen off."""

import json
import tomllib

import numpy as np
import pytest

from ebse_can import DesignError, InputError
from ebse_can.client.estimates import decode, encode
from ebse_can.core.estimation import state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.daemon.estimates import Estimates
from tests.support import ROOT, cli, network_from, read_table
from tests.worlds import agent, reasons, run_until, world

ROOM = ROOT / "tests/cases/room.toml"
UNPLUGGED = tomllib.loads((ROOM.parent / "unplugged.toml").read_text())["faults"][0]
MISSING = {key: UNPLUGGED[key] for key in ("agents", "outputs", "from_s", "to_s")} | {
    "kind": "sensor"
}
STUCK = {"kind": "stuck", "agents": ["a"], "outputs": ["t_west"], "from_s": 20}
WARMER = {"simulation": {"setpoints": [{"at_s": 25, "name": "wanted", "value": 22}]}}


def room(sensor=None, **changes):
    raw = tomllib.loads(ROOM.read_text())
    raw["agents"][0]["sensors"][0] |= sensor or {}
    return Protocol(
        network_from(raw | {key: raw.get(key, {}) | new for key, new in changes.items()})
    )


def watched(running, seconds, name):
    """By tick: this agent's heater, its estimate of `east`, the truth, and its reasons."""
    rows, heater = [], "ab".index(name)

    def on_close(board):
        if board.member.name == name:
            one = board.agent
            rows.append((one.applied[heater] + 30, one.estimate[1], running.state[1], reasons(one)))

    running.on_close = on_close
    running.run(seconds)
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("carry_on", [False, True])
def test_an_unplugged_thermometer_is_a_missing_one(carry_on):
    chosen = room(safety={"carry_on": carry_on}, controller={"offset_free": not carry_on})
    heat, east, true, said = watched(running := world(chosen, UNPLUGGED), 60, "b")
    silent_heat, silent_east, *_ = watched(world(chosen, MISSING), 60, "b")
    assert (heat.tolist(), east.tolist()) == (silent_heat.tolist(), silent_east.tolist())
    assert heat.max() < 60 and np.abs(east - true).max() < 0.5
    assert said[110] == {"degraded" if carry_on else "sensor_out_of_range"}
    assert "is outside its range" in agent(running, "b").notes[-1]


def test_a_recording_with_an_unplugged_and_a_frozen_thermometer(tmp_path):
    text = ROOM.read_text().replace('["t_west"], threshold', '["t_west"], stuck_s = 2, threshold')
    (network := tmp_path / "room.toml").write_text(text)
    rows = [
        [20 + i % 2 / 100 * (i < 60), -127 if 20 <= i < 30 else 20, 20, 30, 30] for i in range(100)
    ]
    rows[5][3] = 999
    rows = [",".join(map(str, row)) for row in rows]
    (data := tmp_path / "data.csv").write_text(
        "\n".join(["t_west,t_east,t_wall,heat_west,heat_east", *rows])
    )
    done = cli("estimate", network, data, "--out", tmp_path / "out.csv", "--json")
    summary, table = json.loads(done.stdout), read_table(tmp_path / "out.csv")
    assert summary["out_of_range"] == {"t_east": 10, "heat_west": 1}
    assert summary["stuck"] == {"t_west": 30}
    assert "count as missing" in done.stderr
    assert max(np.abs(table[name] - 20).max() for name in ("west", "east")) < 0.05


def test_a_frozen_thermometer_winds_its_heater_up_unless_it_is_guarded():
    heat, *_, said = watched(world(room(**WARMER), STUCK), 200, "a")
    assert heat[-1] == 100 and not said[-1]

    running = world(room({"stuck_s": 10}, **WARMER), STUCK | {"to_s": 100})
    heat, *_, said = watched(running, 200, "a")
    assert [i for i, each in enumerate(said) if "sensor_failed" in each] == [*range(150, 500)]
    assert not heat[156:500].any() and heat[-1] > 30
    assert "for its stuck_s" in agent(running, "a").notes[-1]


def test_a_bias_beyond_its_limit_makes_all_go_safe_on_the_same_tick():
    chosen = room(controller={"offset_limit": {"heat_west": 20}}, **WARMER)
    assert "offset_too_large" not in set().union(*watched(world(chosen), 200, "a")[3])
    running = world(chosen, STUCK)
    run_until(running, lambda: "offset_too_large" in reasons(agent(running, "a")))
    for name in "ab":
        status = agent(running, name).status
        assert not status.trusted and str(status).startswith("offset too large (a): check that")
    running.run(running.tick / 5 + 1.4)
    assert [agent(running, name).applied[i] for i, name in enumerate("ab")] == [-30, -30]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        (
            {"controller": {"offset_limit": {"t_west": 1}}},
            InputError,
            "are on heat_west, heat_east",
        ),
        ({"controller": {"offset_limit": {"heat_wets": 1}}}, InputError, "heat_west"),
        ({"controller": {"offset_on": ["t_eats"]}}, InputError, "t_east"),
        ({"controller": {"offset_on": ["t_east", "t_east"]}}, InputError, "repeated"),
        (
            {"controller": {"offset_on": ["t_east", "t_west", "t_wall", "heat_west"]}},
            DesignError,
            "heat_west from those before",
        ),
        (
            {"controller": {"offset_free": False, "offset_limit": {"t_west": 1}}},
            InputError,
            "is for offset_free",
        ),
        (
            {"sensor": {"stuck_s": 0.2}},
            InputError,
            r"sensors\[0\].stuck_s: the group is read every",
        ),
    ],
)
def test_a_guard_that_could_not_work_is_refused(changes, error, words):
    with pytest.raises(error, match=words):
        room(**changes)


def test_check_names_the_biases_and_the_actuators_with_no_guard(tmp_path):
    found = json.loads(cli("check", ROOM, "--json").stdout)
    assert found["unguarded"] == ["heat_west", "heat_east"]
    assert list(found["biases"]) == ["heat_west", "heat_east", "t_east"]
    assert found["snapshot_s"] == 20
    chosen = 'offset_on = ["heat_west", "heat_east", "t_wall"]\noffset_limit = { heat_east = 25 }\n'
    (path := tmp_path / "room.toml").write_text(
        ROOM.read_text().replace("offset_free", chosen + "offset_free")
    )
    shown = " ".join(cli("check", path).stdout.split())
    assert "heat_west (no limit), heat_east (up to 25), t_wall (no limit)" in shown
    assert "No guard: heat_west." in shown


@pytest.mark.parametrize("name", ["starter", "four_tanks"])
def test_the_examples_are_guarded_and_their_guards_do_not_trip_by_themselves(name):
    path = ROOT / f"ebse_can/examples/{name}.toml"
    assert set(map(tuple, json.loads(cli("check", path, "--json").stdout)["guards"].values())) == {
        ("stuck_s", "offset_limit")
    }
    assert json.loads(cli("simulate", path, "--json").stdout)["guaranteed"] == 1


@pytest.mark.parametrize(
    ("fault", "most_s"), [(MISSING, 10), ({"kind": "crash", "agents": ["b"], "to_s": 5}, 25)]
)
def test_settling_ends_soon_and_says_when_and_what_holds_until_then(fault, most_s):
    chosen, told = room(), {"a": [], "b": []}
    bound, running = state_bounds(chosen.network), world(chosen, fault)

    def on_close(board):
        one = board.agent
        if reasons(one) == {"settling"}:
            estimate = Estimates(one, bound).of(one.tick, one.recall(one.tick), one.status, 0)
            told[one.member.name].append(decode(encode(estimate)))

    running.on_close = on_close
    running.run(fault["to_s"] + 90)
    for estimates in told.values():
        end_s, known = estimates[-1].time_s, [each for each in estimates if each.wider_bound]
        assert fault["to_s"] < end_s < fault["to_s"] + most_s
        assert len(known) > 0.6 * len(estimates)
        assert all(end_s <= each.time_s + each.settling_s < end_s + 45 for each in known)
        assert all(1 < each.wider_bound["east"] / bound["east"] < 3 for each in known)
