"""`ebse-can safe` opens what a released daemon left behind. /SITE stands for its agent's folder."""

import shutil
from pathlib import Path

import ebse_can
from ebse_can import cli
from ebse_can.drivers.plant import SharedPlant

RECORD = Path(__file__).parent / "b064de1" / "safe"


def test_a_record_of_format_1_needs_no_other_file(tmp_path, monkeypatch):
    """One actuator is a user's class with a date among its options, and one the simulated plant."""
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))
    (tmp_path / "safe").mkdir(0o700)
    index = shutil.copytree(RECORD, tmp_path / "safe" / "1") / "record.json"
    index.write_text(index.read_text().replace("/SITE", str(tmp_path)))
    network = ebse_can.load_network(RECORD.parent / "starter" / "network.toml")
    plant = SharedPlant(network, tmp_path / "plant", 0)
    plant.output(0, 0)
    plant.apply(1, 33)
    assert cli.main(["safe", str(tmp_path / "both.toml")]) == 0
    assert (tmp_path / "relay").read_text() == "0.0 in 2026"
    plant.output(1, 0)
    assert plant.row(1)[2][1] == -network.inputs[1].operating_point
