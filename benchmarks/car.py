"""Four daemons play the whole RAV4 recording at 60 Hz, under each rule."""

import numpy as np

from benchmarks.common import CONFIGS, DATA, EBSE, bench, have_recordings, table, timed

AGENTS, TICKS = ("front_axle", "rear_axle", "imu", "dashboard"), 3595


def run(seconds: float | None) -> None:
    rows, data = [], DATA / "rav4/drive.csv"
    for name in ("rav4", "rav4_budget") if have_recordings() else ():
        with bench() as here:
            network, folder = CONFIGS / f"{name}.toml", here.folder
            options = "--recording", data, "--ticks", TICKS
            daemons = [here.daemon(network, a, *options, "--out", folder / a) for a in AGENTS]
            summaries = [here.result(each) for each in daemons]
            timed(*EBSE, "estimate", network, data, "--out", folder / "offline")
            *settled, offline = (
                np.loadtxt(folder / each, delimiter=",", skiprows=1)[:, 1:5]
                for each in (*AGENTS, "offline")
            )
        rows.append(
            [
                name,
                np.ptp(settled, axis=0).max(),
                np.abs(settled[-1] - offline).max(),
                sum(each["ticks_missed"] for each in summaries),
                sum(each["frames_sent"] for each in summaries),
            ]
        )
    titles = "largest difference between agents", "from `estimate`", "ticks missed", "all frames"
    table(["network", *titles], rows)
