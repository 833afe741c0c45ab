"""`ebse-can safe`, after things have happened to the files that the daemon ran from."""

import asyncio
import contextlib
import json
import math
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import can
import pytest
from can.interfaces.virtual import VirtualBus

from ebse_can import cli as command
from ebse_can.bus.channels import Channel
from ebse_can.daemon.devices import Actuators
from ebse_can.daemon.safe_record import find_records, leaving_record
from ebse_can.daemon.settings import load_settings
from ebse_can.drivers.base import Context
from ebse_can.errors import InputError
from tests.daemons import until, zones_file
from tests.support import COMMAND
from tests.watch.test_watch import DBC

SENSORS = "".join(f'[sensors.temp{n}]\ndriver = "file"\npath = "temp"\n' for n in (1, 2))
BOTH = {
    "name": "both",
    "id": 1,
    "sensors": [{"outputs": ["temp1", "temp2"], "threshold": 0.1}],
    "actuators": [{"inputs": ["heater1", "heater2"], "threshold": 1}],
}
OWN = 'driver = "relays.board:Relay"\noptions = { name = "one" }'
PLAIN = 'driver = "file"\npath = "two"\noffset = 7'
RELAY = """
from pathlib import Path
from . import NAME

class Relay:
    def __init__(self, name):
        self.path = Path(__file__).parents[1] / name

    def write(self, value):
        import relay_words
        self.path.write_text(f"{NAME} {relay_words.word(value)}")
"""


@pytest.fixture(autouse=True)
def site(folder, monkeypatch):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(folder))
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (folder / "etc/relays").mkdir(parents=True)
    (folder / "etc/relays/__init__.py").write_text('NAME = "relay"')
    (folder / "etc/relays/board.py").write_text(RELAY)
    (folder / "etc/relay_words.py").write_text('word = lambda value: "on" if value else "off"')
    (folder / "etc/temp").write_text("20")
    zones_file(folder / "etc", agents=[BOTH], rate_hz=30, protocol={})
    yield folder / "etc"
    for name in ("relays", "relays.board", "relay_words"):
        sys.modules.pop(name, None)


def agent_file(site, one=OWN, two=PLAIN):
    head = 'network = "zones.toml"\nagent = "both"\nwait_s = 0\npriority = 0\n'
    path = site / "both.toml"
    path.write_text(f"{head}{SENSORS}[actuators.heater1]\n{one}\n[actuators.heater2]\n{two}\n")
    return path


def ran(path, ending=KeyboardInterrupt):
    """Leave the record of a daemon that ended so. By default it had no time to stop in order."""
    with contextlib.suppress(KeyboardInterrupt, InputError), leaving_record(load_settings(path)):
        if ending:
            raise ending


def safe(path, *options):
    return command.main(["safe", str(path), *options])


def outputs(site):
    return [(site / n).read_text().strip() if (site / n).exists() else None for n in ("one", "two")]


async def test_after_a_kill_it_needs_no_file_and_no_heavy_library(site, local_bus, monkeypatch):
    monkeypatch.delenv("RUNTIME_DIRECTORY")  # as from a shell
    path = agent_file(site)
    daemon = await asyncio.create_subprocess_exec(*COMMAND, "run", path, "--channel", local_bus)
    await until(lambda: outputs(site) == ["relay on", "107"], "both heaters are on")
    daemon.send_signal(signal.SIGKILL)
    await daemon.wait()
    (site / "zones.toml").write_text("rate_hz = = 5")
    (site / "relay_words.py").write_text("def word(:")
    shutil.rmtree(site / "relays")
    path.unlink()
    code = "import sys, ebse_can.cli as c; c.main(['safe', 'both.toml']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert outputs(site) == ["relay off", "7"]
    assert not {"numpy", "scipy", "can", "cantools"} & set(loaded.split())
    (record,) = find_records(path)
    record.remove()


def test_the_files_count_again_once_the_old_actuators_are_safe(site):
    ran(path := agent_file(site))
    agent_file(site, two=PLAIN.replace("7", "8"))
    for expected in ("7", "8"):
        assert safe(path) == 0
        assert outputs(site)[1] == expected


def test_after_an_orderly_stop_the_record_covers_for_a_broken_file(site, capsys):
    ran(path := agent_file(site), ending=None)
    (site / "zones.toml").write_text("rate_hz = = 5")
    assert safe(path, "--from-files") == 2
    assert outputs(site) == [None, None]
    assert safe(path) == 0
    assert outputs(site) == ["relay off", "7"]
    assert "Using what the daemon last ran with" in capsys.readouterr().err


def test_a_start_that_fails_keeps_the_record_of_the_killed_daemon(site):
    path = agent_file(site)
    for _ in range(3):
        ran(path)
    ran(agent_file(site, one='driver = "nothing"', two='driver = "fil"'), InputError("driver"))
    assert len(find_records(path)) == 1
    assert safe(path) == 0
    assert outputs(site) == ["relay off", "7"]


def test_a_second_copy_that_stops_does_not_speak_for_the_first(site):
    with leaving_record(load_settings(path := agent_file(site))):
        ran(agent_file(site, two=PLAIN.replace("7", "8")), ending=None)
        for _ in range(2):
            assert safe(path) == 0
            assert outputs(site)[1] == "7"


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("broken", ['driver = "gone:Relay"', 'driver = "file"\npath = "no/one"'])
def test_one_failure_is_named_and_holds_up_no_other(site, capsys, broken, recorded):
    path = agent_file(site, one=broken)
    if recorded:
        ran(path)
    assert safe(path) == 1
    assert outputs(site)[1] == "7"
    assert "both.toml: actuators.heater1: " in capsys.readouterr().err


def test_a_signal_and_the_simulated_plant_need_no_files_either(site):
    (site / "x.dbc").write_text(DBC)
    signal = 'driver = "can"\ninterface = "virtual"\nchannel = "safe"\ndbc = "x.dbc"\noffset = 4\n'
    ran(path := agent_file(site, signal + 'signal = "Heat.Temp"', 'driver = "plant"\npath = "p"'))
    (site / "x.dbc").unlink()
    (site / "zones.toml").unlink()
    with can.Bus("safe", "virtual", ignore_config=True) as bus:
        assert safe(path) == 0
        assert bus.recv(60).data[0] == 8
    assert (site / "p").exists()


def test_a_record_that_another_user_could_have_written_is_ignored(site):
    ran(path := agent_file(site))
    (site.parent / "safe").chmod(0o770)
    assert find_records(path) == []


SIGNAL = 'driver = "can"\ndbc = "x.dbc"\nsignal = "Heat.{}"\n'
ADAPTER = 'interface = "virtual"\nchannel = "safe"\n'


def test_it_fails_if_the_adapter_does_not_take_the_frame(site, monkeypatch, capsys):
    def send(*_, **__):
        raise can.CanOperationError("transmit buffer full")

    (site / "x.dbc").write_text(DBC)
    ran(path := agent_file(site, *(SIGNAL.format(name) + ADAPTER for name in ("Temp", "Mode"))))
    with monkeypatch.context() as patch:
        patch.setattr(VirtualBus, "send", send)
        assert safe(path) == 1
        settings = load_settings(path)
        with contextlib.closing(Context(settings.network, site)) as context:
            actuators = Actuators(settings, context, {})
            assert all(map(math.isnan, actuators.make_safe() + actuators.write([1, 1])))
    assert capsys.readouterr().err.count("cannot send on safe") >= 2
    assert not find_records(path)[0].settled
    assert safe(path) == 0


def test_it_fails_if_nobody_acknowledges_the_frame(site, monkeypatch, capsys):
    deaf = SimpleNamespace(send=lambda *_, **__: None, recv=lambda _: None, shutdown=lambda: None)
    monkeypatch.setattr(Channel, "open", lambda *_, **__: deaf)
    (site / "x.dbc").write_text(DBC)
    assert safe(agent_file(site, SIGNAL.format("Temp") + 'channel = "can9"')) == 1
    assert "heater1: nobody on can9 acknowledges" in capsys.readouterr().err


def test_a_frame_is_sent_though_its_last_signal_has_a_bad_table(site):
    (site / "x.dbc").write_text(DBC)
    good, bad = (SIGNAL.format(name) + ADAPTER for name in ("Temp", "Mode"))
    with can.Bus("safe", "virtual", ignore_config=True) as bus:
        assert safe(agent_file(site, good + "offset = 4", bad + "others = { Nothing = 1 }")) == 1
        assert bus.recv(0).data[0] == 8


def test_a_record_is_plain_json_and_keeps_dates(site):
    options = "options = { name = 'one', day = 2026-01-02, at = [07:30:00, 2026-01-02T03:04:05Z] }"
    ran(path := agent_file(site, one=f'driver = "relays.board:Relay"\n{options}'))
    (record,) = find_records(path)
    assert json.loads((record.folder / "record.json").read_text())["values"][1][2] == 0
    assert record.index["values"][0][1] == load_settings(path).file.actuators["heater1"]
