"""The folder compiles cleanly, keeps to its rules, and fits in what `firmware` says."""

import graphlib
import re
import statistics

import pytest

from benchmarks.cortex import COMPILER, FLAGS, Chip
from benchmarks.firmware import instructions, mixed
from benchmarks.line import line
from ebse_can.firmware.library import Library
from tests.firmware.support import NETWORKS, WARNINGS, library_of, needs, run
from tests.support import ROOT, protocol

FROM_LIBC = {"memcpy", "memset", "memcmp", "memmove"}
FROM_LIBC |= {name + f for name in ("fabs", "floor", "rint", "sqrt") for f in ("", "f")}
VARIANTS = [
    pytest.param(name, double, marks=[] if is_quick else pytest.mark.sweep)
    for name in NETWORKS
    for double in (False, True)
    for is_quick in [(name, double) in (("cube_budget", False), ("zones", True))]
]


def written(folder, name, double=False):
    library_of(name, double).write(folder)
    return sorted(path.name for path in folder.glob("*.c"))


@needs("gcc")
@pytest.mark.parametrize(("name", "double"), VARIANTS)
def test_gcc_has_no_warning_and_the_linux_port_links(folder, name, double):
    sources = [*written(folder, name, double), "ports/socketcan.c", "ports/board.c"]
    run("gcc", "-std=c99", "-pedantic", "-O2", *WARNINGS, "-I.", *sources, "-lm", folder=folder)
    assert (folder / "a.out").exists()


@needs(COMPILER)
@pytest.mark.parametrize(("name", "double"), VARIANTS)
def test_on_a_cortex_it_has_no_heap_no_globals_and_no_recursion(folder, name, double):
    sources = written(folder, name, double)
    run(COMPILER, *FLAGS, *WARNINGS, "-fcallgraph-info=su", "-c", *sources, folder=folder)
    run("arm-none-eabi-ld", "-r", *folder.glob("*.o"), "-o", "all", folder=folder)
    symbols = [
        each.split()[-2:] for each in run("arm-none-eabi-nm", "all", folder=folder).splitlines()
    ]
    assert {kind.upper() for kind, _ in symbols} == {"T", "R", "U"}  # code, constants and libc's
    outside = {symbol for kind, symbol in symbols if kind == "U"}
    assert {each for each in outside if not each.startswith("__aeabi_")} <= FROM_LIBC
    assert double or not [each for each in outside if re.match("__aeabi_(d|.*2d)", each)]

    graph = "".join(path.read_text() for path in folder.glob("*.ci"))
    assert "dynamic" not in graph
    own = dict(re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes', graph))
    callees, depth = {function: [] for function in own}, {}
    for caller, callee in re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph):
        callees[caller].append(callee)
    for function in graphlib.TopologicalSorter(callees).static_order():  # it refuses a cycle
        deepest = max((depth[each] for each in callees.get(function, ())), default=0)
        depth[function] = int(own.get(function, 0)) + deepest
    assert 100 < max(depth.values()) < library_of(name, double).memory().stack


@needs(COMPILER)
@pytest.mark.parametrize(("name", "double"), VARIANTS)
def test_the_memory_that_is_printed_is_enough_and_near(name, double):
    library = library_of(name, double)
    chip, said = Chip(library), library.memory()
    assert chip.flash <= said.flash < 1.2 * chip.flash
    assert chip.ram <= said.ram < 1.05 * chip.ram


@needs("cc", COMPILER)
@pytest.mark.parametrize(
    ("name", "flash", "ram", "quiet", "worst"),
    [
        ("cube_budget", 24_000, 16_000, 5_000, 200_000),
        pytest.param("line32", 128_000, 64_000, 50_000, 1_000_000, marks=pytest.mark.sweep),
    ],
)
def test_a_cortex_does_as_this_machine_does_and_within_the_limits(name, flash, ram, quiet, worst):
    chosen = line(32) if name == "line32" else protocol(name)
    member = chosen.network.agents[1]
    chosen = mixed(chosen, [member.name])
    library = Library(chosen, member, double=False)
    chip, said = Chip(library), library.memory()
    assert said.flash <= flash and said.ram + said.stack <= ram
    assert statistics.median(instructions(chosen, chip, ([], 0))[1]) <= quiet
    stall = {"kind": "stall", "agents": [member.name], "from_s": 0.5, "to_s": 1}
    assert 5 * quiet < max(instructions(chosen, chip, ([stall], 0))[0]) <= worst
    assert chip.stack < said.stack


@needs("clang")
@pytest.mark.sweep
@pytest.mark.parametrize("name", NETWORKS)
def test_clang_has_no_warning_and_fast_math_is_refused(folder, name):
    command = "clang", "-std=c99", *WARNINGS, "-I.", "-fsyntax-only", *written(folder, name)
    run(*command, "ports/socketcan.c", "ports/board.c", folder=folder)
    with pytest.raises(AssertionError, match="Compile without -ffast-math"):
        run(*command, "-ffast-math", folder=folder)


@needs("gcc", "g++")
def test_a_program_in_cxx_can_use_it(folder):
    run("gcc", "-c", *written(folder, "zones"), folder=folder)
    (folder / "main.cpp").write_text(
        '#include "ebse.h"\n#include "ports/stm32_bxcan.h"\n#include <cstdio>\n'
        "static ebse_node node;\n"
        "int main() {\n"
        "    ebse_start(&node, 0, 1, 1);\n"
        '    std::printf("%d %d", ebse_is_trusted(&node), EBSE_AT_AGENT_DISPLAY);\n'
        "}\n"
    )
    objects = folder.glob("*.o")
    run("g++", "-std=c++11", "-pedantic", *WARNINGS, "-I.", "main.cpp", *objects, folder=folder)
    assert run("./a.out", folder=folder) == "0 2"


@needs("clang-tidy")
@pytest.mark.sweep
@pytest.mark.parametrize("name", ["cube", "line", "winder"])
def test_clang_tidy_finds_nothing(folder, name):
    sources = [*written(folder, name), *folder.glob("ports/*.c")]
    config = f"--config-file={ROOT / '.clang-tidy'}"
    assert not run(
        "clang-tidy", "--quiet", config, *sources, "--", "-std=c99", "-I.", folder=folder
    )
