"""Print the network file of a line of driven rollers that are joined by an elastic belt.

    python -m ebse_can.examples.line 32 > line32.toml

Each station measures its own lag and has a motor. One of them is knocked every half second.
"""

import argparse
import random
from collections.abc import Iterable

_STIFFNESS, _FRICTION, _SECONDS = 40, 1, 30


def _row(width: int, entries: dict[int, int]) -> list[int]:
    return [entries.get(j, 0) for j in range(width)]


def _array(items: Iterable[object]) -> str:
    return "[\n" + "".join(f"  {item},\n" for item in items) + "]"


def line_file(count: int) -> str:
    stations, size, chance = range(1, count + 1), 2 * count, random.Random(0)
    A, knocks = [], []
    for lag in range(0, size, 2):
        pulls = {
            lag - 2: _STIFFNESS,
            lag: -2 * _STIFFNESS,
            lag + 1: -_FRICTION,
            lag + 2: _STIFFNESS,
        }
        A += [_row(size, {lag + 1: 1}), _row(size, pulls)]
    for at_s in (half / 2 for half in range(2, 2 * _SECONDS - 2)):
        rate = _row(size, {2 * chance.randrange(count) + 1: chance.choice([-2, 2])})
        knocks.append(f"{{ from_s = {at_s}, to_s = {at_s + 0.1}, rate = {rate} }}")
    agents = _array(
        f'{{ name = "roller{i}", id = {i}, sensors = [{{ outputs = ["encoder{i}"] }}], '
        f'actuators = [{{ inputs = ["drive{i}"] }}] }}'
        for i in stations
    )
    states = _array(
        f'{{ name = "lag{i}", unit = "m" }}, {{ name = "speed{i}", unit = "m/s" }}'
        for i in stations
    )
    outputs = _array(
        f'{{ name = "encoder{i}", unit = "m", range = [-0.3, 0.3], resolution = 1e-5 }}'
        for i in stations
    )
    inputs = _array(
        f'{{ name = "drive{i}", unit = "m/s2", range = [-30, 30], resolution = 1e-3 }}'
        for i in stations
    )
    return f"""format = 1
name = "line{count}"
bus = {{ bitrate = 125000, overbook = true }}
agents = {agents}

[model]
time = "continuous"
states = {states}
outputs = {outputs}
inputs = {inputs}
A = {_array(A)}
B = {_array(_row(count, {j // 2: j % 2}) for j in range(size))}
C = {_array(_row(size, {2 * i: 1}) for i in range(count))}

[observer]
kalman = {{ Q = {[1e-12, 1e-5] * count}, R = {[1e-8] * count} }}

[controller]
lqr = {{ Q = {[40000, 10] * count}, R = {[1] * count} }}

[trigger]
rule = "budget"
tolerance = {{ {", ".join(f"lag{i} = 0.001, speed{i} = 0.02" for i in stations)} }}

[simulation]
seconds = {_SECONDS}
process_noise = {[0, 3e-4] * count}
measurement_noise = {[5e-5] * count}
disturbances = {_array(knocks)}
"""


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m ebse_can.examples.line", description=__doc__)
    parser.add_argument("stations", type=int, choices=range(1, 65), metavar="STATIONS")
    print(line_file(parser.parse_args().stations), end="")
