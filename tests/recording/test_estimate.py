import json
import logging
import math

import numpy as np
import pytest

from ebse_can import InputError
from ebse_can.recording import Recording, read_rows
from tests.logs.support import run
from tests.support import CONFIGS, SHARED, needs_shared, network, read_table

DATA = SHARED / "data"
CLEAN = "temp1,temp2,heater1\n20.83,-1.5,0\n20.8,19.96,1250.5\n21,20,3\n"
ROWS = [[20.83, -1.5, 0], [20.8, 19.96, 1250.5], [21, 20, 3]]
NAN = pytest.approx(math.nan, nan_ok=True)


def estimate(tmp_path, *arguments):
    run("estimate", *arguments, "--out", tmp_path / "out.csv")
    return read_table(tmp_path / "out.csv")


def rows(tmp_path, content, names=("temp1", "temp2", "heater1"), rate_hz=1, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_rows(Recording(path, **options), names, rate_hz))


@needs_shared
@pytest.mark.parametrize(("name", "file"), [("rav4", "drive.csv"), ("tclab", "steps.csv")])
def test_real_recordings_give_the_papers_equations(tmp_path, name, file):
    table, expected = (
        estimate(tmp_path, name, DATA / name / file),
        read_table(SHARED / f"expected/{name}.csv"),
    )
    assert list(table) == ["tick", *expected]
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, rtol=0, atol=1e-8)


@needs_shared
def test_periodic_is_the_centralized_observer(tmp_path):
    net, data = network("tclab"), np.loadtxt(DATA / "tclab/steps.csv", delimiter=",", skiprows=1)
    table, prior = estimate(tmp_path, "tclab", DATA / "tclab/steps.csv", "--periodic"), net.x0
    for tick, row in enumerate(data):
        x = prior + net.L @ (row[:2] - 20.4 - net.C @ prior)
        assert table["core2"][tick] == pytest.approx(x[1] + 20.4, abs=1e-9)
        prior = net.A @ x + net.B @ row[2:]


@needs_shared
def test_the_budget_rule_sends_a_quarter_of_the_frames_at_the_same_bound(tmp_path):
    out, data = tmp_path / "out.csv", DATA / "rav4/drive.csv"
    paper, budget = (
        json.loads(run("estimate", name, data, "--json", "--out", out).stdout)
        for name in ("rav4", "rav4_budget")
    )
    assert budget["traffic"]["frames"] <= paper["traffic"]["frames"] / 4
    for state, bound in paper["bound"].items():
        assert budget["max_from_central"][state] <= budget["bound"][state] <= bound
    table = read_table(out)
    assert table["sent_accel_x"].any()
    assert np.array_equal(table["sent_accel_x"], table["sent_gyro_z"])  # their agent sent


@needs_shared
def test_the_lab_file_as_recorded(tmp_path):
    columns = [
        f"{n}{i}={c} {i}"
        for n, c in (("temp", "temperature"), ("heater", "Heater"))
        for i in (1, 2)
    ]
    table = estimate(tmp_path, "tclab", DATA / "tclab/as_recorded.txt", "--column", *columns)
    expected = read_table(SHARED / "expected/tclab.csv")["probe1"]
    assert len(table["tick"]) == 600  # its 599 rows take 598.9 s
    np.testing.assert_allclose(table["probe1"][:200], expected[:200], atol=1e-8)
    assert np.abs(table["probe1"][:599] - expected).max() < 0.7


@needs_shared
def test_a_bus_log_gives_the_recording_that_was_made_from_it():
    signals = {"wheel_fl": "WHEEL_SPEED_FL", "gyro_z": "KINEMATICS.YAW_RATE"}
    log = Recording(
        DATA / "rav4/drive.log", signals, dbc=DATA / "rav4/toyota_2017.dbc", start_s=0.05
    )
    ours, theirs = (
        np.array(list(read_rows(log, list(signals), 60))),
        read_table(DATA / "rav4/drive.csv"),
    )
    assert np.mean(np.abs(ours[:3595, 0] - theirs["wheel_fl"]) < 1e-9) > 0.995
    assert np.mean(np.abs(ours[:3595, 1] - theirs["gyro_z"]) < 1e-9) > 0.995


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250,5", "1.250,5"),
        CLEAN.replace(",", "   "),
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("temp1,temp2", "Temp1 (°C), TEMP2 [°C]").encode("cp1252"),
        "sep=,\nRun 7, bench 2\n\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
        CLEAN.replace("heater1\n", "heater1\ndegC,degC,%\n").replace("-1.5", "\u22121.5"),
        CLEAN.replace("heater1\n", "heater1\n-,-,-\n"),
        CLEAN.replace("20.83", '"20.83"').replace("1250.5", '"1,250.5"').replace("\n", ",\n"),
        'note,heater1,temp2,temp1\n"a,\nb",0,-1.5,20.83\n,1250.5,19.96,20.8\n,3,20,21',
    ],
)
def test_a_recording_reads_however_it_was_saved(tmp_path, content):
    assert rows(tmp_path, content) == ROWS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "the file is empty"),
        ("temp1,temp2,heater1\n", "no rows under the header"),
        (
            CLEAN.replace("temp2", "tmp2"),
            "line 1: no column 'temp2'. Did you mean 'tmp2'.*--column",
        ),
        (CLEAN.replace("heater1", "heater1,temp1"), "columns 1 and 4 are both called 'temp1'"),
        (CLEAN.replace("19.96", "oops"), "line 3, column 'temp2': 'oops' is not a number"),
        (CLEAN.replace("19.96", "inf"), "line 3, column 'temp2': 'inf' is not a number"),
        (CLEAN.replace("20.83", "oops"), "line 2, column 'temp1'"),
        (CLEAN.replace(".", ","), "line 2: 5 cells under a header of 3.*semicolons"),
        (CLEAN.replace("1250.5", '"1,250"'), "line 3.*ambiguous"),
        ("t,temp1,temp2,heater1\n2,1,1,1\n1,1,1,1\n", "line 3: the time jumps by -1 s"),
        ("t,temp1,temp2,heater1\n0,1,1,1\n1e12,1,1,1\n", "line 3: the time jumps"),
        ("time,temp1,temp2,heater1\n01/02/2024,1,1,1\n", "Use seconds or ISO 8601"),
        ("time (days),temp1,temp2,heater1\n1,1,1,1\n", "--time-unit"),
        ("(1.000000) can0 123#00\n", "this is a bus log. Give its DBC"),
        (b"PK\x03\x04\x00", "Save the table as CSV"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, expected):
    with pytest.raises(InputError, match=f"data.csv: .*{expected}"):
        rows(tmp_path, content)


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("time", [5, 6.2, 6.9, 8.1], [0, 1, 2, 3]),
        ("Time (ms)", [0, 1000, 2000, 5000], [0, 1, 2, NAN, NAN, 3]),
        ("t_s", [0, 3, 6], [0, 0, 0, 1, 1, 1, 2]),
        ("timestamp", [0, 0.4, 0.8, 1.1, 1.6, 2], [0, 3, 5]),
        ("datetime", ["2026-01-01T23:59:59Z", "2026-01-02 00:00:00"], [0, 1]),
        ("time", ["10:00:59.9", "10:01:01"], [0, 1]),
    ],
    ids=["jitter", "gap", "slower", "faster", "iso", "clock"],
)
def test_a_time_column_puts_rows_on_ticks(tmp_path, header, times, expected):
    content = f"{header},y\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))
    assert [y for (y,) in rows(tmp_path, content, ["y"])] == expected


def test_an_empty_cell_is_a_missing_sample(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("temp1,temp2,heater1,heater2\n25,25,50,0\n,25,,0\n25,900,50,0\n")
    done = run("estimate", "tclab", data, "--json", "--out", tmp_path / "out.csv")
    summary = json.loads(done.stdout)
    assert (summary["missing"], summary["out_of_range"]) == (
        {"temp1": 1, "heater1": 1},
        {"temp2": 1},
    )
    assert "Samples are missing" in done.stderr
    assert read_table(tmp_path / "out.csv")["sent_temp1"].tolist() == [1, 0, 1]
    assert summary["send_rate"]["heater1"] == pytest.approx(1 / 3)


def test_skipped_rows_of_empty_cells_are_mentioned(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        assert rows(tmp_path, CLEAN + ",,\nNaN,NaN,NaN\n") == [*ROWS, [NAN] * 3]
    assert "skipped 1 rows of empty cells" in caplog.text


def test_a_failure_loses_nothing(tmp_path):
    data, out = tmp_path / "data.csv", tmp_path / "out.csv"
    data.write_text("temp1,temp2,heater1,heater2\n" + "20,20,0,0\n" * 9000 + "20,x,0,0\n")
    out.write_text("precious")
    assert "line 9002" in run("estimate", "tclab", data, "--out", out, status=2).stderr
    assert (
        "already uses that file" in run("estimate", "tclab", data, "--out", data, status=2).stderr
    )
    assert (
        "cannot write"
        in run("estimate", "tclab", data, "--out", tmp_path / "no/x", status=2).stderr
    )
    assert out.read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "out.csv"]


def test_users_text_stays_text_in_tables_and_pages(tmp_path):
    net, data, page = tmp_path / "net.toml", tmp_path / "data.csv", tmp_path / "page.html"
    text = (CONFIGS / "tclab.toml").read_text().replace('"core1"', "'=1+1,\"x\"'")
    hostile = "<script>alert(1)</script> $\\x$"
    net.write_text(text.replace('"tclab"', f"'{hostile}'").replace('"core2"', f"'{hostile}'"))
    data.write_text("temp1,temp2,heater1,heater2\n" + "25,25,50,0\n" * 5)
    run("estimate", net, data, "--out", tmp_path / "out.csv", "--report", page)
    assert (tmp_path / "out.csv").read_text().startswith('tick,"\'=1+1,""x""",')
    html = page.read_text()
    assert "<script" not in html
    assert html.count("&lt;script&gt;alert(1)&lt;/script&gt; $\\x$") >= 4
