"""Whole commands, start-up included, each beside a baseline in the same run."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks.common import CONFIGS, DATA, EBSE, have_recordings, synthetic, table, timed

_COPY = """import csv, sys
csv.writer(sys.stdout).writerows(map(float, row) for row in csv.reader(sys.stdin))"""
# `dump` does not load asammdf where it happens to be installed, so neither does its baseline.
_CANTOOLS = """import runpy, sys
sys.modules["asammdf"] = None
runpy.run_module("cantools", run_name="__main__")"""


def _car(path: Path, rows: int, header: bool = True) -> None:
    rng, time_s = np.random.default_rng(0), np.arange(rows) / 60
    wheels = 50 + 20 * np.sin(time_s / 10)[:, None] + rng.normal(0, 0.15, (rows, 4))
    inertial = np.column_stack([-2 / 3.6 * np.cos(time_s / 10), np.zeros(rows)])
    values = np.hstack([wheels, inertial + rng.normal(0, 0.15, (rows, 2))])
    names = "wheel_fl,wheel_fr,wheel_rl,wheel_rr,accel_x,gyro_z" * header
    np.savetxt(path, values, "%.3f", ",", header=names, comments="")


def run(seconds: float | None) -> None:
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for network in ("cube", "cube_budget"):
            took_s, _ = timed(*EBSE, "simulate", CONFIGS / f"{network}.toml", "--seconds=120")
            rows.append(
                [f"`simulate {network}`, 120 s", f"{took_s:.2f} s", "real time", 120 / took_s]
            )

        data, million = folder / "car.csv", 1_000_000
        _car(data, million, header=False)
        copy_s, _ = timed(sys.executable, "-c", _COPY, stdin=data)
        for network, count in (
            ("rav4", million // 10),
            ("rav4", million),
            ("rav4_budget", million),
        ):
            _car(data, count)
            out = folder / "out.csv"
            took_s, peak_mb = timed(
                *EBSE, "estimate", CONFIGS / f"{network}.toml", data, "--out", out
            )
            rows.append(
                [
                    f"`estimate {network}`, {count:,} rows",
                    f"{count / took_s:,.0f} rows/s, {peak_mb:.0f} MB",
                    f"copying it with `csv`, {million / copy_s:,.0f} rows/s",
                    count / took_s / (million / copy_s),
                ]
            )

        log, dbc = folder / "cube.log", CONFIGS.parent / "dbc/cube.dbc"
        timed(*EBSE, "simulate", CONFIGS / "cube.toml", "--seconds=360", "--log", log)
        logs = {"the cube's log": (log, dbc)}
        if have_recordings():
            (folder / "car.log").write_bytes((DATA / "rav4/drive.log").read_bytes() * 10)
            logs["the RAV4's log, ten times"] = folder / "car.log", DATA / "rav4/toyota_2017.dbc"
        for what, (log, dbc) in logs.items():
            frames = log.read_bytes().count(b"\n")
            decode = sys.executable, "-c", _CANTOOLS, "decode", "--no-strict", "--single-line", dbc
            theirs_s, _ = timed(*decode, stdin=log)
            ours_s, peak_mb = timed(*EBSE, "dump", "--dbc", dbc, "--from", log)
            rows.append(
                [
                    f"`dump` of {what}",
                    f"{frames / ours_s:,.0f} frames/s, {peak_mb:.0f} MB",
                    f"`cantools decode`, {frames / theirs_s:,.0f} frames/s",
                    theirs_s / ours_s,
                ]
            )
        (longer := folder / "longer.log").write_bytes(log.read_bytes() * 10)
        longer_s, peak_mb = timed(*EBSE, "dump", "--dbc", dbc, "--from", longer)
        rows.append(
            [
                "`dump` of a log ten times as long",
                f"{10 * frames / longer_s:,.0f} frames/s, {peak_mb:.0f} MB",
                "the row above",
                10 * ours_s / longer_s,
            ]
        )

        (path := folder / "net.toml").write_text(tomlkit.dumps(synthetic(12, 20)))
        took_s, _ = timed(*EBSE, "check", path)
        load_s, _ = timed(sys.executable, "-c", "import cvxpy")
        rows.append(
            [
                "`check`, 20 groups and 12 states",
                f"{took_s:.2f} s",
                f"loading cvxpy, {load_s:.2f} s",
                load_s / took_s,
            ]
        )
    table(["command", "result", "baseline", "speed / baseline's"], rows)
