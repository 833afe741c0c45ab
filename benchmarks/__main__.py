"""Run the named benchmarks, or all but the soak. Each prints a Markdown table."""

import argparse
import os
import platform
import time
from importlib import import_module

BENCHMARKS = {
    "punctuality": "tick lateness and memory against the baselines",
    "cpu": "CPU of a cube agent against the baseline daemon",
    "rate": "the fastest tick that two agents hold",
    "start": "time to the first tick, and to --help",
    "throughput": "simulate, estimate, dump and check",
    "growth": "time and memory with more agents, more states and more ticks",
    "rules": "traffic of five ways of sending, at the same error",
    "faults": "control under loss, clock alignment and the cube's bits, in virtual time",
    "line": "32 and 64 stations on an overbooked bus, in virtual time",
    "healing": "how soon those lines have the guarantee again after a fault",
    "worst_tick": "the dearest tick under each fault, against a quiet one",
    "firmware": "the C node's memory and instructions on a Cortex-M4F, and mixed networks",
    "daemons": "overbooked lines as real daemons, at a modelled bit rate",
    "fit": "fit on the heater recording and on random systems",
    "car": "four daemons play the whole RAV4 recording",
    "soak": "ten minutes of the demo, with faults",
}


def main() -> None:
    epilog = "\n".join(f"{name:12} {text}" for name, text in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seconds", type=float, help="of each real-time run")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {min(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}")
    for name in arguments.names or [each for each in BENCHMARKS if each != "soak"]:
        print(f"\n## {name}: {BENCHMARKS[name]}\n", flush=True)
        started_s = time.monotonic()
        import_module(f"benchmarks.{name}").run(arguments.seconds)
        print(f"({time.monotonic() - started_s:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
