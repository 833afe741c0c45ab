import numpy as np
import pytest

from ebse_can.report.series import Series
from ebse_can.results.recorder import Block
from tests.support import cli, protocol
from tests.worlds import world

EXPERIMENT = "two_tanks", "--loss=0.05", "--lose=measurements", "--no-repair", "--no-reset"


@pytest.mark.sweep
def test_the_papers_experiment_is_one_command_and_one_offline_page(tmp_path):
    cli("simulate", *EXPERIMENT, "--report", tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text()
    assert html.count("<svg") == 5
    assert "http" not in html
    assert "src=" not in html


@pytest.mark.sweep
def test_rates_rise_under_disturbances_and_differences_jump_and_decay():
    chosen = protocol("two_tanks", protocol={"repair": False}, reset={"on_demand": False})
    series = Series()
    running = world(
        chosen, {"kind": "loss", "probability": 0.05, "frames": "measurements"}, sinks=[series]
    )
    running.run(2000)
    assert "resets" not in running.finish()["events"]
    time_s, rate, apart = (
        series.curves["tick"] / 5,
        series.curves["rates"][:, 1],
        series.curves["apart"][:, 1],
    )
    assert (
        rate[(time_s > 250) & (time_s < 500)].mean()
        > 10 * rate[(time_s > 600) & (time_s < 900)].mean()
    )
    assert np.diff(apart).max() > 0.005
    assert apart[(time_s > 850) & (time_s < 900)].max() < 0.2 * apart[time_s < 520].max()


def test_thinning_keeps_the_peaks_and_the_moving_average():
    series, ticks = Series(), 50_000
    estimates, sent = np.zeros((ticks, 1, 1)), (np.arange(ticks) % 4 == 0)[:, None].astype(float)
    estimates[31_337] = 7
    for first in range(0, ticks, 777):
        part = slice(first, first + 777)
        central = np.zeros_like(estimates[part, 0])
        series(Block(first, None, central, estimates[part], sent[part], central + 1))
    assert 1000 < len(series.curves["tick"]) <= 2400
    assert series.curves["distance"].max() == 7
    assert set(series.curves["rates"][10:, 0]) == {0.25}
