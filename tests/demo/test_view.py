"""The live view, without daemons."""

import math
import tomllib

import pytest
from rich.cells import cell_len

from ebse_can.core.membership import Fault, Reason
from ebse_can.demo.plot import BLANK, curve, marks, paint
from ebse_can.demo.view import plain_line
from ebse_can.examples.line import line_file
from tests.demo.support import Stage, estimate
from tests.support import CONFIGS, network, network_from, random_raw, raw_config


def dots(lines):
    return sum((ord(c) - BLANK).bit_count() for c in "".join(lines) if 0 <= ord(c) - BLANK < 256)


def test_a_curve_rises_from_corner_to_corner_and_has_a_gap_where_values_lack():
    assert paint({"red": curve([[0], [1], [], [3]], 0, 3, 1)})[0].plain == "⣠⠈"
    assert paint({"red": marks([1, 0, 2, 9], 1)})[0].plain == "⡀⣼"


def test_curves_that_meet_take_the_shared_colour():
    (line,) = paint({"red": [[1, 1, 0]], "blue": [[0, 2, 2]]}, "green")
    assert (line.plain, [span.style for span in line.spans]) == ("⠁⠃⠂", ["red", "green", "blue"])


NETWORKS = {path.stem: raw_config(path.stem) for path in CONFIGS.glob("*.toml")}
NETWORKS |= {"line": tomllib.loads(line_file(12)), "one_state": random_raw(1, 1, 1)}


@pytest.mark.parametrize("name", sorted(NETWORKS))
def test_any_network_fits_any_terminal(name):
    stage = Stage(network_from(NETWORKS[name]))
    assert "starting" in stage.lines()[0]
    lines = stage.play(400, lambda tick: math.sin(tick / 20), 0.3).lines()
    assert "guarantee holds" in lines[0]
    assert dots(lines) > 50
    assert lines[-1].endswith("q quit")
    for width, height in ((80, 24), (41, 15), (200, 60), (20, 5), (1, 1)):
        lines = stage.lines((width, height))
        assert len(lines) <= height
        assert max(map(cell_len, lines)) <= width


@pytest.mark.parametrize("run_ticks", [20, 1800])
def test_each_frame_is_one_dot_at_its_time(run_ticks):
    stage = Stage(network("cube_budget"), run_ticks).play(20)
    data = next(m for m in stage.protocol.by_id.values() if m.is_data)
    other = next(m for m in stage.protocol.by_id.values() if not m.is_data)
    for tick, message in ((0, other), (18, data), (18, data), (19, data)):
        stage.session.recent.add_frame(tick, message)
    lines = stage.lines()
    row = next(i for i, line in enumerate(lines) if "data│" in line)
    assert (dots(lines[row - 1 : row + 1]), dots([lines[row + 1]])) == (3, 1)
    assert len(lines[row]) > len(lines[row + 1])
    assert "3 data and 1 housekeeping" in lines[1]


def test_the_scripted_push_is_marked_and_old_ticks_are_forgotten():
    stage = Stage(network("cube_budget"))
    assert "^" not in stage.play(590).lines()[-4]
    assert "^^^" in stage.play(100).lines()[-4]
    assert "^" not in stage.play(1000).lines()[-4]
    assert len(stage.session.recent.moments) == stage.session.recent.span_ticks


@pytest.mark.parametrize("value", [1e15, -1.2345e-300, math.nan, math.inf])
def test_a_fallen_plant_is_still_drawn(value):
    stage = Stage(network("cube_budget")).play(50).play(50, lambda tick: value)
    assert {line.index("│") for line in stage.lines() if "│" in line} == {9}


def test_units_stay_text():
    raw = raw_config("four_tanks")
    raw["model"]["states"][0]["unit"] = "[/red] :smile:"
    assert any("h1 in [/red] :smile:" in x for x in Stage(network_from(raw)).play(9).lines())


def test_faults_setpoints_and_misfits_are_shown():
    stage = Stage(network("four_tanks")).play(9)
    stage.session.agents[0].latest = estimate(stage.network, 8, 0, [Fault(Reason.PEER_LOST, "x")])
    stage.session.monitor.snapshot = lambda now_s: {
        "setpoints": {"target1": 13},
        "setpoint_targets": {"target1": 14},
        "misfit_sensors": {"level2": 3.0},
    }
    for text in ("\n".join(stage.lines()), plain_line(stage.network, stage.session, 0.0)):
        assert all(part in text for part in ("peer lost (x)", "target1 13 → 14", "level2 (×3.0)"))
