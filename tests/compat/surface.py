"""What programs and scripts can lean on. Run under a release, this writes that release's record:

python -m tests.compat.surface tests/compat/COMMIT
"""

import argparse
import contextlib
import hashlib
import inspect
import io
import json
import shutil
import sys
from pathlib import Path

import ebse_can
from ebse_can import cli
from ebse_can.client.estimates import encode
from ebse_can.core.protocol import Protocol
from ebse_can.examples.line import line_file

NETWORKS = {"cube": 1, "cube_budget": 3, "two_tanks": 40, "batch_reactor": 3, "rav4_budget": 2}
WITH_OPTIONAL_KEYS = {"four_tanks": 200, "line8": 3}


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert cli.main(list(map(str, arguments))) == 0
    return out.getvalue()


def signatures():
    """The parameters of each public function, class and method, and each class's attributes."""
    found = {}
    for name in ebse_can.__all__:
        thing = getattr(ebse_can, name)
        members = {name: thing}
        if inspect.isclass(thing):
            members |= {f"{name}.{k}": v for k, v in vars(thing).items() if not k.startswith("_")}
        for path, member in members.items():
            has_own = "__init__" in vars(thing) or name == "Fault"
            described = inspect.isfunction(member) or (member is thing and has_own)
            parameters = inspect.signature(member).parameters.values() if described else []
            found[path] = [[p.name, p.kind.name, p.default is p.empty] for p in parameters]
    return found


def flags():
    commands = next(a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }


def frames(network):
    """A digest of every message's ID, length and signals, and of the protocol's timing."""
    described, dbc = (
        json.loads(run("describe", network)),
        Protocol(ebse_can.load_network(network)).dbc(),
    )
    layout = [
        line.strip() for line in dbc.splitlines() if line.strip().startswith(("BO_ ", "SG_ "))
    ]
    timing = [
        described[key] for key in ("window_ns", "timeout_ticks", "history_ticks", "check_units")
    ]
    return hashlib.sha256(json.dumps([layout, timing]).encode()).hexdigest()[:16]


def _paths(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from _paths(inner, f"{prefix}{key}.")
    elif isinstance(value, list) and value:
        yield from _paths(value[0], prefix)


def json_keys(folder):
    network, log = folder / "two_tanks.toml", folder / "two_tanks.log"
    fault = ebse_can.Fault(ebse_can.Reason.SETTLING, "a")
    estimate = ebse_can.Estimate(1, 0.0, 0.0, {"x": 1.0}, {"u": 1.0}, ebse_can.Status((fault,)))
    printed = {
        "check": run("check", network, "--json"),
        "describe": run("describe", network),
        "simulate": run("simulate", network, "--seconds=40", "--json"),
        "estimate": run("estimate", folder / "tclab.toml", folder / "tclab.csv", "--json"),
        "replay": run("replay", network, log, "--json"),
        "monitor": run("monitor", network, "--from", log, "--json"),
        "dump": run("dump", "--network", network, "--from", log, "--json").splitlines()[0],
        "stream": encode(estimate),
    }
    return {command: sorted(_paths(json.loads(text))) for command, text in printed.items()}


def record(folder):
    examples = Path(ebse_can.__file__).parent / "examples"
    run("init", folder / "starter")
    faults = folder / "faults.toml"
    faults.write_text('[[faults]]\nkind = "loss"\nprobability = 0.05\n')
    networks = NETWORKS | WITH_OPTIONAL_KEYS
    for name, seconds in networks.items():
        network, log = folder / f"{name}.toml", folder / f"{name}.log"
        network.write_text(
            line_file(8) if name == "line8" else (examples / network.name).read_text()
        )
        run("simulate", network, f"--seconds={seconds}", "--faults", faults, "--log", log)
        run("replay", network, log, "--out", folder / f"{name}.csv")
    shutil.copy(examples / "tclab.toml", folder)
    rows = [f"{21 + k / 9:.2f},{21 + k / 20:.2f},{k % 30},10\n" for k in range(60)]
    (folder / "tclab.csv").write_text("temp1,temp2,heater1,heater2\n" + "".join(rows))
    surface = {
        "fingerprints": {
            n: ebse_can.load_network(folder / f"{n}.toml").fingerprint for n in networks
        },
        "frames": {name: frames(folder / f"{name}.toml") for name in networks},
        "signatures": signatures(),
        "flags": flags(),
        "json_keys": json_keys(folder),
    }
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        + "\n}"
        for part, table in surface.items()
    ]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
