"""Installed outside the checkout, the package runs its demo and writes starter files."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT, cli

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)  # noqa: PLW1510
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.sweep
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_and_init_run_from_an_installed_copy(tmp_path, source):
    clone, site, work = tmp_path / "clone", tmp_path / "site", tmp_path / "work"
    for name in ("ebse_can", "configs"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, clone / name, symlinks=True, ignore=ignore)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    if source == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, clone)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = "git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in ("init", "add .", "commit --no-gpg-sign -m all"):
            run(*git, *step.split())
        package = f"git+file://{clone}"
    run(*PIP, "install", *OFFLINE, "--target", site, package)
    shutil.rmtree(clone)
    work.mkdir()

    outside = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import ebse_can; print(ebse_can.__file__)", **outside)
    assert where.startswith(str(site))
    command = sys.executable, site / "bin/ebse-can"
    summary = json.loads(run(*command, "demo", "--seconds=1", "--json", **outside))
    assert (summary["network"], summary["ticks"], len(summary["agents"])) == ("cube_budget", 60, 6)
    plant = "--plant=ebse_can.examples.four_tanks:FourTanks"
    assert run(*command, "demo", "four_tanks", plant, "--seconds=1", **outside).startswith(
        "four_tanks took "
    )
    run(*command, "init", **outside)
    assert sorted(each.name for each in work.iterdir()) == [
        "left.toml",
        "network.toml",
        "right.toml",
    ]


def test_init_writes_a_file_for_each_agent_of_a_network_and_replaces_nothing(tmp_path):
    cli("init", tmp_path, "--network", "rav4", "--channel", "vcan3")
    imu = tomllib.loads((tmp_path / "imu.toml").read_text())
    assert (imu["channel"], list(imu["sensors"])) == ("vcan3", ["accel_x", "gyro_z"])
    (tmp_path / "imu.toml").write_text("mine")
    assert str(tmp_path) in cli("init", tmp_path, "--network", "rav4", status=2).stderr
    assert (tmp_path / "imu.toml").read_text() == "mine"


def test_the_packaged_examples_are_links_to_configs():
    for path in (ROOT / "configs").glob("*.toml"):
        assert (ROOT / "ebse_can/examples" / path.name).resolve() == path.resolve()
