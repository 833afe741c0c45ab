"""An upgraded board runs beside one that is not, and a run with no fault has the same frames."""

import os
import subprocess
import sys

import pytest

from tests.daemons import BUDGET, Fleet, zones_file
from tests.support import CONFIGS, ROOT, cli

pytestmark = pytest.mark.sweep
FIRST, SECOND = "cc512f2", "b064de1"


@pytest.fixture(scope="module", params=[FIRST, SECOND])
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def release(commit, tmp_path_factory):
    """The prefix that makes `python -m ebse_can` that release."""
    folder = tmp_path_factory.mktemp(commit)
    archive = subprocess.run(
        ["git", "archive", commit, "ebse_can"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip(f"this clone does not have the commit {commit}")
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    prefix = ["env", "-C", str(folder), f"PYTHONPATH={folder}"]
    where = subprocess.check_output(
        [*prefix, sys.executable, "-c", "import ebse_can; print(ebse_can.__file__)"]
    )
    assert os.fsdecode(where).startswith(str(folder))
    return prefix


@pytest.mark.parametrize(
    ("name", "seconds"),
    [("cube", 6), ("cube_budget", 11), ("batch_reactor", 6), ("two_tanks", 300), ("tclab", 99)],
)
def test_with_no_fault_the_bus_log_is_the_releases(commit, release, tmp_path, name, seconds):
    arguments = "simulate", CONFIGS / f"{name}.toml", f"--seconds={seconds}", "--log"
    subprocess.run(
        [*release, sys.executable, "-m", "ebse_can", *arguments, tmp_path / "then"], check=True
    )
    cli(*arguments, tmp_path / "now", *["--no-input-delay"] * (commit == FIRST))
    assert (tmp_path / "now").read_bytes() == (tmp_path / "then").read_bytes()


@pytest.mark.parametrize(
    ("commit", "tables"),
    [
        pytest.param(FIRST, {}, id="first-paper"),
        pytest.param(FIRST, {"trigger": BUDGET}, id="first-budget"),
        pytest.param(SECOND, {}, id="second-paper"),
        pytest.param(SECOND, {"trigger": BUDGET}, id="second-budget"),
        pytest.param(
            SECOND,
            {"trigger": BUDGET, "bus": {"bitrate": 50_000, "overbook": True}},
            id="second-overbooked",
        ),
    ],
    indirect=["commit"],
)
async def test_boards_are_upgraded_one_at_a_time(commit, release, folder, local_bus, tables):
    network = zones_file(folder, rate_hz=20, protocol={}, **tables)
    async with Fleet(folder, network, local_bus, "--plant", folder / "plant", "--wait=60") as fleet:
        for name in ("left", "right", "display"):
            await fleet.start(name, prefix=release)
        await fleet.agreement()
        for name in ("right", "left"):
            assert (await fleet.stop(name))[0] == 0
            await fleet.start(name)
            await fleet.agreement()
            assert fleet.readers[name].last.bound
            assert bool(fleet.readers["display"].last.bound) == (commit != FIRST)
        assert "check_mismatches" not in (await fleet.stop("left"))[1]["events"]
