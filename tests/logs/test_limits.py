"""Input past a limit is refused, and memory does not grow with a log."""

import gzip
import json
import struct
import subprocess
import sys
import tracemalloc
import zlib
from itertools import islice

import pytest

from ebse_can.databases import load_database
from ebse_can.logs import read_log
from ebse_can.watch import dump, dump_shortcut
from tests.logs.support import CASES, PUMP

# One process takes every case. Past either cap it dies, or prints a traceback.
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (700 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from ebse_can.cli import main
print([main(arguments) for arguments in json.loads(sys.argv[1])], "asammdf" in sys.modules)
"""
GIGABYTE = 2**30


def test_input_past_a_limit_is_refused_under_caps(file):
    def sparse(name, start):
        with (path := file(name, start)).open("ab") as stream:
            stream.truncate(4 * GIGABYTE)
        return path

    def container(size, packed=b""):
        head = struct.pack("<4sL", b"LOGG", 144).ljust(144, b"\0")
        return head + struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, size, 10, 2, 0) + packed

    packer = zlib.compressobj()
    first, more = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in "12")
    bomb, kcd = first + more * 2048, (CASES / "pump.kcd").read_text()
    logs = [
        (sparse("line.log", "(1.0) can0 "), "line 1 is longer than the limit of 1 MB"),
        (file("line.asc.gz", gzip.compress(b"7" * 2**20) * 2048), "line 1 is longer"),
        (file("junk.gz", gzip.compress(b"junk\n" * 2**18) * 2048), "the limit of 1,000 bad lines"),
        (file("bomb.blf", container(32 + len(bomb), bomb)), "the limit of 16 MB"),
        (file("size.blf", container(3 * GIGABYTE)), "the limit of 16 MB"),
    ]
    databases = [
        (sparse("large.dbc", PUMP * 2), "the limit of 64 MB"),
        (file("junk.dbc", PUMP + "junk\n" * 10**6), "the limit of 1,000 bad entries"),
        (file("many.dbc", PUMP + "EV_ a;\n" * 250_000), "the limit of 200,000"),
        (file("pages.dbc", PUMP + "SG_MUL_VAL_ 256 Flow Pressure 0-4294967295;"), "of 100,000"),
        (file("long.kcd", kcd.replace('"16"', '"4000000000"')), "line 9: "),
        (file("entity.kcd", '<!DOCTYPE a [<!ENTITY b "c">]>' + kcd), "no XML entity"),
        (file("ids.sym", "FormatVersion=6.0\n{SEND}\n[A]\nID=0h-1FFFFFFFh\n"), "line 4: "),
    ]
    tables = [
        (sparse("line.csv", "flow\n" + "20\n" * 100), "line 102 is longer than the limit"),
        (file("wide.csv", ("flow" + ",a" * 400_000 + "\n") * 5), "the limit of 16,384 columns"),
    ]
    commands = [
        *(["dump", "--dbc", CASES / "pump.dbc", "--from", path] for path, _ in logs),
        *(["dump", "--dbc", path, "--from", CASES / "plain.log"] for path, _ in databases),
        *(["estimate", CASES / "flow.toml", path] for path, _ in tables),
    ]
    arguments = [sys.executable, "-c", CAPPED, json.dumps(commands, default=str)]
    done = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert done.stdout == f"{[2] * len(commands)} False\n", done.stderr
    for (path, why), line in zip(logs + databases + tables, done.stderr.splitlines(), strict=True):
        assert line.startswith(f"error: {path}: ")
        assert why in line


@pytest.mark.parametrize(
    "line",
    ["({i}.0) can0 {id:08X}#{i:08X}\n", "{i}.0 1 100 Rx d 4 {low:02X} {high:02X} 00 00\n"],
    ids=["every ID new", "every value new"],
)
def test_memory_does_not_grow_with_a_log(file, monkeypatch, line):
    monkeypatch.setattr(dump, "_REMEMBERED", 50)
    monkeypatch.setattr(dump_shortcut, "_MOST_TEXTS", 50)
    catalog = load_database(CASES / "pump.dbc")

    def peak_bytes(count):
        lines = (line.format(i=i, id=i, low=i % 256, high=i // 256) for i in range(1, count + 1))
        frames = read_log(file("trace", "".join(lines)))
        dumper, shown = dump.Dumper(catalog, dump.Filters([], [], []), "text"), 0
        tracemalloc.start()
        while batch := list(islice(frames, 50)):
            shown += len(dumper.lines(batch))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert shown == count
        return peak

    assert peak_bytes(2000) < 1.5 * peak_bytes(200) + 50_000
