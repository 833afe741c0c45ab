import json

import numpy as np
import pytest

from ebse_can.core.estimation import state_bounds
from ebse_can.core.protocol import Protocol
from ebse_can.network.build import periodic
from tests.reference import closed_loop
from tests.support import cli, network, protocol, read_table
from tests.worlds import traced


@pytest.mark.parametrize(
    ("name", "seconds", "share"),
    [("cube", 60, 0.125), ("two_tanks", 2000, 0.027), ("batch_reactor", 60, 0.058)],
)
@pytest.mark.sweep
def test_the_whole_protocol_gives_the_bare_equations(name, seconds, share):
    chosen = protocol(name)
    summary = traced(chosen, seconds, seed=3)
    expected, sent = closed_loop(
        chosen.network, 3, summary["ticks"], chosen.schedule.window_ns / 1e9
    )
    # An unstable plant amplifies the last bit, until some value is rounded the other way.
    alike = 1200 if name != "two_tanks" else None
    np.testing.assert_allclose(summary["estimates"][:alike, 0], expected[:alike], atol=1e-8)
    assert summary["measurements_sent"] == pytest.approx(sent, rel=0.05)
    assert summary["measurements_sent"] == pytest.approx(share, rel=0.12)
    assert np.ptp(summary["estimates"], axis=1).max() == 0
    assert (summary["guaranteed"], summary["events"]) == (1, {})
    for state, bound in state_bounds(chosen.network).items():
        assert summary["max_from_central"][state] <= bound


def test_periodic_sending_is_the_centralized_observer():
    summary = traced(Protocol(periodic(network("cube_budget"))), 3)
    assert summary["measurements_sent"] == 1
    assert max(summary["max_from_central"].values()) < 1e-15


def test_a_seed_gives_the_same_noise_in_every_mode():
    open_loop = {"simulation": {"process_noise": [0.1] * 4, "measurement_noise": [0.1] * 2}}
    net = network("tclab", **open_loop)
    runs = [
        traced(Protocol(net), 100, seed=5),
        traced(Protocol(periodic(net)), 100, seed=5),
        traced(Protocol(net), 100, {"kind": "loss", "probability": 0.2}, seed=5),
    ]
    assert all(np.array_equal(run["central"], runs[0]["central"]) for run in runs)
    assert not np.array_equal(traced(Protocol(net), 100, seed=6)["true"], runs[0]["true"])


def test_housekeeping_takes_under_one_percent_of_the_cubes_bus():
    kinds = traced(protocol("cube"), 20)["traffic"]["by_kind"]
    bits = sum(
        entry["bits"] for kind, entry in kinds.items() if kind not in ("measurement", "input")
    )
    assert 0 < bits / 20 / 1_000_000 < 0.01


def test_the_command_writes_a_trace_and_a_log_of_every_frame(tmp_path):
    trace, log = tmp_path / "trace.csv", tmp_path / "bus.log"
    done = cli("simulate", "two_tanks", "--seconds=100", "--json", "--out", trace, "--log", log)
    table = read_table(trace)
    owners = ["true", "central", "tank1", "tank2"]
    states = [f"{o}_{s}" for o in owners for s in ("h1", "T1", "h2", "T2")]
    assert list(table) == ["tick", *states, "tank1_guaranteed", "tank2_guaranteed"]
    assert table["tick"].tolist() == list(range(500))
    assert table["tank2_T1"].mean() == pytest.approx(294.7, abs=0.2)  # absolute
    assert len(log.read_text().splitlines()) == json.loads(done.stdout)["traffic"]["frames"]


def test_a_seed_replays_exactly(tmp_path):
    for name in ("a", "b"):
        options = "--seconds=8", "--seed=11", "--random-faults", "--loss=0.02"
        cli("simulate", "rav4", *options, "--log", tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_users_script_faults(tmp_path):
    script = tmp_path / "faults.toml"
    script.write_text('[[faults]]\nkind = "crash"\nagents = ["probe2"]\nfrom_s = 1\nto_s = 1.5\n')
    cli("simulate", "batch_reactor", "--seconds=3", "--faults", script, "--out", tmp_path / "t.csv")
    absent = np.isnan(read_table(tmp_path / "t.csv")["probe2_x1"])
    assert (absent[:59].any(), absent[62:90].all(), absent[150:].any()) == (False, True, False)
    script.write_text(script.read_text().replace("probe2", "probe3"))
    done = cli("simulate", "batch_reactor", "--faults", script, status=2)
    assert "faults.toml: faults[0].agents: no agent 'probe3'" in done.stderr


def test_snapshots_are_not_counted_as_resets(tmp_path):
    log = tmp_path / "bus.log"
    summary = json.loads(
        cli("simulate", "four_tanks", "--seconds=90", "--log", log, "--json").stdout
    )
    kinds = summary["traffic"]["by_kind"]
    assert kinds["reset"]["frames"] == 0 < kinds["snapshot"]["frames"]
    log.write_text("".join(log.read_text().splitlines(keepends=True)[40:]))
    events = json.loads(cli("replay", "four_tanks", log, "--json").stdout)["events"]
    assert "resets" not in events and events["snapshots_taken"] > 0
