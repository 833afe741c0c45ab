"""One seeded schedule of random faults, and everything that must hold during and after it.

`python -m tests.schedules 0 1000` runs a range of seeds. Some take a fixed network and a
long run, and some a line of up to 64 stations. The others take random networks, with any of the
optional keys. With `--firmware`, some agents of each network are compiled from C.
"""

import gc
import multiprocessing
import random
import sys
import tomllib
from collections import deque
from functools import cache, partial

import numpy as np

from ebse_can.core.membership import STOPS
from ebse_can.core.protocol import Protocol
from ebse_can.examples.line import line_file
from ebse_can.firmware.compiled import compile_followers
from ebse_can.sim.faults import Script, random_script
from ebse_can.sim.world import World
from ebse_can.wire.messages import HEARTBEAT_TICK_BITS
from ebse_can.wire.schedule import SETPOINT_LEAD_TICKS
from tests.ceilings import BusWatch, ContactWatch, work_ceiling
from tests.promise import Claims, check_promise, check_second_promise, lag_ticks
from tests.support import (
    REACTOR_BUDGET,
    TANKS_BUDGET,
    network_from,
    protocol,
    random_raw,
    raw_config,
)
from tests.worlds import history_of

FAULTY_TICKS, QUIET_TICKS = 600, 420
SILENCING = ("crash", "stall", "link_down", "bus_off", "full_queue", "sensor")
SPOILING_TIME, FOUNDING_S = ("delay", "reorder", "slew", "drift"), 5
PASSING = {"settling", "sensor_out_of_range", "congested", *STOPS}
OF_ROUNDING = {"estimates_differ", "gains_differ", "catching_up"}
RANDOM_NETWORKS, LARGER_NETWORKS = 701, 41
FEW = 71, 7, 8  # random networks, larger ones and lines
LINES = 4, 6, 8, 12, 16, 16, 24, 32, 32, 48, 64  # stations
LINE_SEEDS, LARGER_SEEDS, DIRECT_SEEDS, WINDER_SEEDS = 49, 24, 14, 34  # modulo 50
LYING_SEEDS = 3  # modulo 10
MOST_WATCHED = 6  # each is held against all others on every tick
SHORT_FROM_SEED = 2200  # from here on, runs are shorter and their faults denser
FAILED_ONCE = [5, 12, 13, 26, 85, 142, 394, 479, 533, 786, 790, 1337, 1529, 1601]
FAILED_ONCE += [321, 3242, 3277, 3425, 3427, 3766, 4724, 6626, 7806]
FAILED_ONCE += [51010, 60022, 60183, 60325, 61069, 61268, 62199, 62890, 63592, 64849, 65449]
FAILED_ONCE += [66073, 67099, 67999, 71296, 73110, 73515, 100193, 200102, 200866, 203063]
FAILED_ONCE += [500974, 603505, 701784, 715434, 724634, 726534, 901234, 903234, 906084, 903634]
FAILED_ONCE += [705534, 710884, 733084, 758134, 1005509, 1005899, 1009749, 2000126, 2201721]
FAILED_ONCE += [2309449, 2416804, 2417548, 2419745, 2700859, 2803134, 2807300]
FAILED_ONCE += [3009084, 3012984, 3070884, 3411499, 3417195]
FAILED_IN_C = [3014, 3500, 3900, 4799, 6505, 7137, 8953, 11044, 13078, 13349]


@cache
def protocols():
    wide = random_raw(5, states=5, agents=3, control=True) | {"protocol": {"heartbeat_s": 2.6}}
    tolerance = {"rule": "budget", "tolerance": {"x0": 0.2, "x2": 0.3}}
    changes = [
        {"at_s": 9.0 * i, "name": f"target{i % 2 + 1}", "value": 11 + i / 4} for i in range(12)
    ]
    return [
        protocol("cube"),
        protocol("cube_budget"),
        protocol("batch_reactor"),
        protocol("batch_reactor", trigger=REACTOR_BUDGET),
        protocol("two_tanks"),
        protocol("two_tanks", trigger=TANKS_BUDGET),
        protocol("rav4", simulation={"measurement_noise": [0.2] * 6}),
        protocol("rav4_budget", simulation={"measurement_noise": [0.2] * 6}),
        Protocol(network_from(wide)),
        Protocol(network_from(random_raw(6, 12, 4, False) | {"trigger": tolerance})),
        protocol("batch_reactor", bus={"bitrate": 125_000}),
        protocol(
            "four_tanks", simulation=raw_config("four_tanks")["simulation"] | {"setpoints": changes}
        ),
        protocol("cube", safety={"carry_on": True}),
    ]


@cache
def line_protocol(number):
    """All but the first of each size have their IDs in a random order."""
    raw = tomllib.loads(line_file(LINES[number % len(LINES)]))
    if number >= len(LINES):
        ids = random.Random(number).sample(range(1, 100), len(raw["agents"]))
        raw["agents"] = [agent | {"id": i} for agent, i in zip(raw["agents"], ids, strict=True)]
    return Protocol(network_from(raw))


@cache
def random_protocol(number, agents=(2, 4), direct=False):
    """`direct`: with feedthrough, and a measured input."""
    rng = np.random.default_rng([number, 1])
    raw = random_raw(
        number, agents=int(rng.integers(*agents)), radius=rng.choice([0.8, 0.95, 1.01])
    )
    states, outputs = (raw["model"][key] for key in ("states", "outputs"))
    raw["protocol"] = {"heartbeat_s": 0.2}
    raw["reset"] = {"period_s": 1} if rng.random() < 0.3 else {}
    raw["safety"] = {"carry_on": bool(rng.random() < 0.3)}
    at = rng.uniform(0, 6)
    jump = rng.normal(size=len(states)) * rng.choice([0, 3, 300])
    raw["simulation"]["disturbances"] = [{"from_s": at, "to_s": at + 0.05, "rate": jump.tolist()}]
    if number % 2:
        limited = [s["name"] for s in states if rng.random() < 0.8] or ["x0"]
        raw["trigger"] = {
            "rule": "budget",
            "tolerance": {n: rng.uniform(0.03, 0.3) for n in limited},
        }
    if number % 2 and rng.random() < 0.3:
        raw["bus"] = {"bitrate": 100_000 if len(raw["agents"]) < 4 else 500_000, "overbook": True}
    elif rng.random() < 0.25:
        raw["protocol"]["lean"] = True
    for group in (group for agent in raw["agents"] for group in agent["sensors"]):
        group["every"] = int(rng.choice([2, 3, 6])) if rng.random() < 0.15 else 1
        group["gate"] = 5 if rng.random() < 0.2 else None
    if "controller" in raw:
        raw["controller"]["offset_free"] = bool(rng.random() < 0.25)
        if rng.random() < 0.4:
            owner = raw["agents"][-1]["name"]
            raw["controller"]["setpoints"] = [
                {"name": "r", "output": outputs[0]["name"], "agent": owner, "ramp_per_s": 1}
            ]
            raw["simulation"]["setpoints"] = [
                {"at_s": rng.uniform(0, 4), "name": "r", "value": rng.uniform(-0.5, 0.5)}
                for _ in range(4)
            ]
    chance = random.Random(number)
    for group in (group for agent in raw["agents"] for group in agent["sensors"]):
        group["stuck_s"] = chance.choice([None, 0.12, 0.3])
    if direct:
        add_direct_effects(raw, rng)
    return Protocol(network_from(raw))


@cache
def winder_protocol(number):
    """It turns at full speed from the first second on, and is stopped and started in the faults."""
    raw = raw_config("winder")
    speed = raw["controller"]["setpoints"][0] | {"initial": 1500, "ramp_per_s": 3000}
    raw |= {
        "controller": raw["controller"] | {"setpoints": [speed]},
        "protocol": {"heartbeat_s": 0.2},
    }
    raw["simulation"] = raw["simulation"] | {"starts": [0, 1.3], "stops": [1], "setpoints": []}
    if number % 2:
        raw["trigger"] = {}
        raw["agents"] = [
            agent | {"sensors": [agent["sensors"][0] | {"threshold": 0.1, "gate": 6}]}
            for agent in raw["agents"]
        ]
    if number % 3 == 2:
        raw["safety"] = {}
        del raw["simulation"]["starts"], raw["simulation"]["stops"]
    return Protocol(network_from(raw))


@cache
def with_firmware(chosen):
    """Less the keys that firmware does without. Each agent but one is likely to be firmware."""
    raw = chosen.network.file.model_dump(exclude_defaults=True)
    raw.get("safety", {}).pop("carry_on", None)
    raw.get("protocol", {}).pop("lean", None)
    chance = random.Random(chosen.network.fingerprint)
    leader, other = chance.sample(raw["agents"], 2)
    for setpoint in raw.get("controller", {}).get("setpoints", ()):
        setpoint["agent"] = leader["name"]
    for agent in raw["agents"]:
        if agent is other or (agent is not leader and chance.random() < 0.8):
            agent["firmware"] = True
            for group in agent.get("sensors", ()):
                group.pop("gate", None)
    mixed = Protocol(network_from(raw))
    return mixed, compile_followers(mixed)


def add_direct_effects(raw, rng):
    model = raw["model"]
    model["inputs"].append({"name": "w", "range": [-3, 3], "resolution": 1e-3, "measured": True})
    model["B"] = [[*row, rng.normal()] for row in model["B"]]
    model["D"] = (0.3 * rng.normal(size=(len(model["outputs"]), len(model["inputs"])))).tolist()
    raw["agents"][rng.integers(2)]["actuators"].append({"inputs": ["w"], "threshold": 0.05})


def objects_in(agent):
    """How many objects an agent holds on to, beyond what the network's agents share."""
    shared = _reachable(agent.protocol, set())
    return len(_reachable(agent, shared))


def _reachable(root, known):
    seen, todo = set(), [root]
    while todo:
        each = todo.pop()
        ours = type(each).__module__.startswith("ebse_can")
        if id(each) in seen or id(each) in known:
            continue
        if ours or isinstance(each, list | tuple | dict | set | deque):
            seen.add(id(each))
            todo += gc.get_referents(each)
    return seen


class LagWatch:
    """Fails when an agent claims the guarantee for longer than the stated lag after a fault."""

    def __init__(self, world):
        self.world, self.schedule = world, world.protocol.schedule
        self.since, self.apart_since = {}, {}
        self.units = np.array(world.protocol.check.units)
        self.checked, self.late, self.closed = 0, {}, {}
        self.lag = lag_ticks(world.protocol, world.script.faults)
        self.lag += max(g.every for a in world.protocol.network.agents for g in a.sensors)
        self.watched = set(world.boards[:: -(-len(world.boards) // MOST_WATCHED)])

    def on_close(self, board):
        if board not in self.watched:
            return
        world, tick = self.world, self.world.tick
        lag, claims = self.lag, board.agent.status.guaranteed
        if self.closed.get(board) != tick - 1:  # it has not been watching
            self.since = {k: v for k, v in self.since.items() if k[0] != board.member.rank}
        self.closed[board] = tick
        epoch = board, board.agent.epochs
        if (late := board.agent.counts["frames_late"]) > self.late.get(epoch, late):
            assert not claims or self.schedule.overbooked, f"a late frame went untold at {tick}"
        self.late[epoch] = late
        for other in world.boards:
            kinds = [k for k in SILENCING if other.faults.get(k)]
            if "sensor" in kinds and not self._sensor_fault_strikes(other):
                kinds.remove("sensor")
            kinds += ["partition"] * (other.side != board.side)
            key = board.member.rank, other.member.rank
            # Each fault has its own lag, as frames can get through where one gives way to the next.
            known = self.since.get(key, {})
            if board.faults.get("garbage") and self.schedule.keep_alives:
                known = {}  # there, any frame with the right number is a sign of life
            self.since[key] = {kind: known.get(kind, tick) for kind in kinds}
            if other.member.speaks and tick - min(self.since[key].values(), default=tick) > lag:
                self.checked += 1
                assert not claims, f"{key} claims the guarantee at {tick} despite {kinds}"
            if (
                other is not board
                and claims
                and self._both_claim_but_differ(board.agent, other.agent)
            ):
                assert tick - self.apart_since.setdefault(key, tick) <= 2 * lag, f"{key} at {tick}"
            elif not claims or other.agent is None or other.agent.tick == board.agent.tick:
                self.apart_since.pop(key, None)

    def _sensor_fault_strikes(self, board):
        own = {self.world.protocol.network.outputs[i].name for i in board.member.outputs}
        faults = [
            f for f, boards in self.world.bus.faults if f.kind == "sensor" and board in boards
        ]
        return any(own & set(fault.outputs or own) for fault in faults)

    def _both_claim_but_differ(self, one, other):
        if other is None or not other.status.guaranteed:
            return False
        number = one.tick - 10
        if {one.member.rank, other.member.rank} & one.protocol.network.followers:
            return False  # it keeps no old estimates, but the promise is checked for it too
        ticks = [history_of(a).ticks.get(number) for a in (one, other)]
        if None in ticks or not all(hasattr(tick, "estimate") for tick in ticks):
            return False
        if ticks[0].estimate == ticks[1].estimate:
            return False
        return (np.abs(np.subtract(ticks[0].estimate, ticks[1].estimate)) > 200 * self.units).any()


class LatchWatch:
    """Fails when an agent drives its actuators again, after they were safe, with no new start."""

    def __init__(self, world):
        self.world, self.safe_since, self.start_tick = world, {}, -1
        tap = world._tap

        def note_starts(time_ns, frame_id, data):
            message = world.protocol.by_id.get(frame_id)
            if message in world.protocol.rule.setpoints.orders:
                order = world.protocol.codec.decode(message, data)
                self.start_tick = world.tick if order and not order.values[0] else self.start_tick
            tap(time_ns, frame_id, data)

        if world.protocol.network.file.safety.latch:
            world._tap = note_starts

    def on_close(self, board):
        if not self.world.protocol.network.file.safety.latch:
            return
        if board.agent.is_safe:
            self.safe_since.setdefault(board, self.world.tick)
        elif (since := self.safe_since.pop(board, None)) is not None:
            assert self.start_tick >= since - SETPOINT_LEAD_TICKS, (
                f"it resumed at {self.world.tick}"
            )


class HealWatch:
    """Fails when the network is not well again by a deadline after its last fault.

    A line must have the guarantee then, unless its plant has left its sensors' range. The others
    may be settling still, as their observers can be slow and their plants unstable. Once such a
    plant has fallen, its estimate runs away, and so does the rounding of a node in C.
    """

    def __init__(self, world, is_line):
        self.world, protocol = world, world.protocol
        self.passing = {"congested"} if is_line else PASSING
        self.from_tick = int(max(f.to_s for f in world.script.faults) * protocol.network.rate_hz)
        self.allowed = protocol.heal_ticks if is_line else protocol.schedule.rejoin_ticks
        self.allowed += 2 * protocol.schedule.transfer_ticks  # overlapping faults can waste a state
        if not is_line:  # or a round, or leave an agent mute until its next try
            self.allowed += protocol.schedule.answer_ticks
        if any(fault.kind in SPOILING_TIME for fault in world.script.faults):
            self.allowed += 3 * protocol.schedule.sync_ticks
        self.unwell_tick, self.runaway_ticks = self.from_tick, 0

    def on_close(self, board):
        reasons = {fault.reason for fault in board.agent.status.faults}
        if "sensor_out_of_range" in reasons:
            network = self.world.protocol.network
            outputs = zip(network.outputs, self.world._row.outputs, strict=True)
            if not all(output.in_range(value) for output, value in outputs):
                self.runaway_ticks = self.world.protocol.schedule.rejoin_ticks  # it fills the bus
                self.passing = self.passing | PASSING | {"offset_too_large"}
                if network.followers and np.abs(np.linalg.eigvals(network.A)).max() > 1 + 1e-9:
                    self.passing |= OF_ROUNDING
        if not reasons <= self.passing:
            self.unwell_tick = self.world.tick

    def is_over(self):
        world = self.world
        if not all(board.agent and board.agent.estimate for board in world.boards):
            self.unwell_tick = world.tick
        agents = [board.agent for board in world.boards if board.agent]
        # With no agent left running, the network is founded anew, and starts from tick 0.
        founded_anew = any(agent.tick < world.tick - 30 for agent in agents)
        self.unwell_tick = max([self.unwell_tick, *(world.tick - max(a.tick, 0) for a in agents)])
        allowed = self.allowed + founded_anew * FOUNDING_S * world.protocol.network.rate_hz
        took = self.unwell_tick - self.from_tick
        assert took <= allowed + self.runaway_ticks, (
            f"{took} ticks: {[str(agent.status) for agent in agents[:3]]}"
        )
        return self.unwell_tick < world.tick - 3


def network_of(seed, firmware=False):
    """The protocol, for how many ticks there are faults, and whether the run is a long one.

    With `firmware` there are fewer networks, as each has to be compiled.
    """
    short = seed >= SHORT_FROM_SEED
    randoms, largers, lines = (
        FEW if firmware else (RANDOM_NETWORKS, LARGER_NETWORKS, 3 * len(LINES))
    )
    if seed % (100 if short else 25) == 0:
        return protocols()[seed // 25 % len(protocols())], FAULTY_TICKS, True
    if seed % 50 == LINE_SEEDS:
        return line_protocol(seed // 50 % lines), FAULTY_TICKS * 2 // 5, False
    faulty = FAULTY_TICKS // 5 if short else FAULTY_TICKS * 2 // 5
    if seed % 50 == LARGER_SEEDS:
        return random_protocol(seed // 50 % largers, (4, 9)), faulty, False
    if seed % 50 == WINDER_SEEDS:
        return winder_protocol(seed // 50 % 6), faulty, False
    if seed % 50 == DIRECT_SEEDS:
        return random_protocol(seed // 50 % randoms, direct=True), faulty, False
    return random_protocol(seed % randoms), faulty, False


def last_ticks(world):
    agents = [board.agent for board in world.boards]
    return [agent.recall(min(each.tick for each in agents) - 1) for agent in agents]


def estimates_agree(world):
    estimates = np.array([tick.estimate for tick in last_ticks(world)])
    allowed = 10 * np.array(world.protocol.check.units) + 1e-6 * np.abs(estimates[0])
    return (np.ptp(estimates, axis=0) <= allowed).all()


def run_schedule(seed, firmware=False):
    """Return the checks made, of the lags and of the promise, and the summary."""
    chosen, faulty, fixed = network_of(seed, firmware)
    chosen, compiled = with_firmware(chosen) if firmware else (chosen, {})
    short, network, schedule = seed >= SHORT_FROM_SEED, chosen.network, chosen.schedule
    script = random_script(network, seed, faulty / network.rate_hz)
    if seed % 10 == LYING_SEEDS and network.F is not None:
        check_second_promise(chosen, seed, faulty, compiled)
    # The 8-bit counters wrap in every schedule. Some wait until the 14-bit ones are about to.
    start = (1 << HEARTBEAT_TICK_BITS) - faulty // 2 if seed % 500 == 33 and not short else 0
    shift_s = start / network.rate_hz
    faults = [
        f.model_copy(update={"from_s": f.from_s + shift_s, "to_s": f.to_s + shift_s})
        for f in script.faults
    ]
    blocks, bus = [], BusWatch(chosen)
    script = Script(clocks=script.clocks, faults=faults)
    world = World(chosen, seed, script, [blocks.append], bus, firmware=compiled)
    bus.boards, watch = world.boards, LagWatch(world)
    watches = [
        watch,
        claims := Claims(),
        ContactWatch(world),
        LatchWatch(world),
        healing := HealWatch(world, seed % 50 == LINE_SEEDS),
    ]
    world.on_close = lambda board: [each.on_close(board) for each in watches]
    most_objects = 1000 + schedule.history_ticks * (24 + 6 * len(network.agents))
    quiet = max(QUIET_TICKS * fixed, (3 if short else 5) * schedule.timeout_ticks)
    with work_ceiling(world):
        for ticks in (start + faulty // 2, start + faulty):
            world.run(ticks / network.rate_hz)
            for board in world.boards if fixed else ():
                assert not board.agent or objects_in(board.agent) < most_objects
        world.run((start + faulty + quiet) / network.rate_hz)
        while not healing.is_over():
            world.run((world.tick + 31) / network.rate_hz)
        if not estimates_agree(world):  # a small difference may only just have grown enough to show
            world.run((world.tick + schedule.rejoin_ticks) / network.rate_hz)
    bus.check()
    for board in world.boards if fixed else ():
        assert not board.agent or objects_in(board.agent) < most_objects

    agents = [board.agent for board in world.boards]
    assert all(agents), "an agent is still refused"
    assert len({agent.diagnostics().master for agent in agents}) == 1
    assert max(a.tick for a in agents) - min(a.tick for a in agents) <= 1
    reasons = {fault.reason for agent in agents for fault in agent.status.faults}
    assert reasons <= PASSING | healing.passing, [str(agent.status) for agent in agents]
    assert estimates_agree(world) or healing.passing >= OF_ROUNDING
    ticks = last_ticks(world)
    assert all(tick.setpoints.targets == ticks[0].setpoints.targets for tick in ticks)
    summary = world.finish() | {"ticks_to_heal": healing.unwell_tick - healing.from_tick}
    return watch.checked, check_promise(chosen, faults, blocks, claims), summary


def outcome(seed, firmware=False):
    """How many estimates were held to the promise, or what went wrong."""
    try:
        return run_schedule(seed, firmware)[1]
    except Exception as error:  # report every failing seed, not just the first
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        return f"seed {seed}: {frame.tb_frame.f_code.co_name}:{frame.tb_lineno}: {error!r}"


def main(first, last, firmware):
    failed = held = 0
    with multiprocessing.Pool(initializer=gc.set_threshold, initargs=(20_000,)) as pool:
        for result in pool.imap_unordered(
            partial(outcome, firmware=firmware), range(first, last), 5
        ):
            if isinstance(result, str):
                failed += 1
                print(result, flush=True)
            else:
                held += result
    print(f"{held:,} guaranteed estimates were held to the bound.")
    print(f"{last - first - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), "--firmware" in sys.argv))
