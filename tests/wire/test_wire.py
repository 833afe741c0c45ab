import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebse_can.bus.links import id_filters
from ebse_can.core.protocol import Protocol
from ebse_can.errors import DesignError, InputError
from ebse_can.wire.dbc import signal_names
from ebse_can.wire.frame import frame_bits
from ebse_can.wire.messages import Kind
from ebse_can.wire.payloads import Data, StatePage
from tests.support import CONFIGS, ROOT, network_from, protocol, random_raw, raw_config
from tests.worlds import traced

BUSES = [
    {"bitrate": 1_000_000},
    {"bitrate": 1_000_000, "extended_ids": True, "first_id": 0x18FF0000},
    {"bitrate": 1_000_000, "fd": True, "data_bitrate": 4_000_000, "first_id": 0x523},
]


def flat(payload):
    return (*payload[:-1], *payload.values) if hasattr(payload, "values") else payload


def database(chosen):
    return cantools.database.load_string(chosen.dbc(), strict=True)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_dbc_is_current(path):
    shipped = (ROOT / "dbc" / f"{path.stem}.dbc").read_text("cp1252")
    assert shipped.splitlines() == protocol(path.stem).dbc().splitlines(), "run `make dbc`"


@given(st.integers(0, 50), st.sampled_from(BUSES), st.booleans(), st.randoms(use_true_random=False))
def test_the_codec_and_the_dbc_file_agree(seed, bus, budget, rng):
    raw = random_raw(seed) | {"bus": bus}
    if budget:
        raw["trigger"] = {"rule": "budget", "tolerance": {"x0": 0.1}}
    chosen = Protocol(network_from(raw))
    loaded = database(chosen)
    for message in chosen.by_id.values():
        theirs = loaded.get_message_by_frame_id(message.id, bus.get("extended_ids", False))
        assert (theirs.is_fd, theirs.length) == (bus.get("fd", False), message.length)
        assert len(theirs.senders) == 1
        if message.pages:
            page = rng.randrange(len(message.pages))
            sent = StatePage(
                1, 2, page, tuple(rng.randint(-99, 99) / 8 for _ in message.pages[page])
            )
            data = chosen.codec.encode(message, sent)
            assert tuple(theirs.decode(data, scaling=False).values()) == flat(sent)
            assert chosen.codec.decode(message, data) == sent
            continue
        fields = message.header + message.body
        values = tuple(
            rng.randint(f.low, f.high)
            if f.high is not None
            else rng.getrandbits(f.bits) - (f.signed << f.bits - 1)
            for f in fields
        )
        data = theirs.encode(
            {n: v - f.low for n, f, v in zip(signal_names(message), fields, values, strict=True)},
            scaling=False,
            strict=False,
        )
        payload = chosen.codec.decode(message, data)
        assert flat(payload) == values
        assert chosen.codec.encode(message, payload) == data
        physical = theirs.decode(data, decode_choices=False)
        for name, field, value in zip(signal_names(message), fields, values, strict=True):
            assert physical[name] == pytest.approx(value * field.scale, abs=1e-9)


def test_wrong_lengths_and_values_do_not_decode():
    chosen = protocol("cube")
    message = chosen.by_id[0x100]
    assert chosen.codec.decode(message, bytes(4)) == Data(seq=0, tick=0, values=(-32000,))
    for data in (bytes(3), bytes(5), b"\0\0\xff\xff"):
        assert chosen.codec.decode(message, data) is None


@pytest.mark.parametrize("name", ["cube", "cube_budget"])
def test_measurements_beat_inputs_and_both_beat_housekeeping(name):
    kinds = [message.kind for _, message in sorted(protocol(name).by_id.items())]
    assert kinds == sorted(kinds)


def one_agent(bits, groups, **tables):
    """A network with one agent, whose sensor groups have these outputs of `bits` each."""
    raw, names = random_raw(1, states=3, agents=1, control=False), []
    sensors = []
    for size in groups:
        names += (new := [f"y{len(names) + i}" for i in range(size)])
        sensors.append({"outputs": new, "threshold": 0.05})
    raw["model"] |= {
        "outputs": [{"name": n, "range": [-4, 4], "resolution": 8.1 / 2**bits} for n in names],
        "C": [[1, i % 3, i % 2] for i in range(len(names))],
    }
    raw["observer"]["kalman"]["R"] = raw["simulation"]["measurement_noise"] = [0.03] * len(names)
    raw["agents"][0]["sensors"] = sensors
    raw["agents"].append({"name": "other", "id": 9})
    return Protocol(network_from(raw | tables))


def test_groups_are_packed_into_the_fewest_frames():
    packer = one_agent(8, [4, 3, 3, 2, 1, 5]).rule.packers[0]
    assert [m.length for m in packer.pack((4,))] == [3]
    assert [m.length for m in packer.pack((0, 3))] == [8]
    assert [m.length for m in packer.pack((0, 1, 2, 3, 4, 5))] == [8, 8, 8]


@pytest.mark.parametrize("bus", BUSES)
@pytest.mark.parametrize(("bits", "groups"), [(24, [30, 1]), (39, [2]), (12, [1] * 20)])
def test_wide_and_many_groups_work_on_every_bus(bus, bits, groups):
    chosen = one_agent(bits, groups, bus=bus)
    assert max(m.length for m in chosen.by_id.values()) <= (64 if "fd" in bus else 8)
    assert database(chosen).messages
    summary = traced(chosen, 2)
    assert max(summary["max_between_agents"].values()) == 0
    assert (summary["guaranteed"], summary["events"]) == (1, {})


def test_users_text_stays_text_in_the_dbc():
    raw = raw_config("tclab")
    raw["name"] = 'a "quoted"; name\\'
    names = {
        "temp1": "tick",
        "temp2": "9 Températures de l'échangeur numéro deux",
        "heater1": "BO_",
    }
    for channel in raw["model"]["outputs"] + raw["model"]["inputs"]:
        channel["name"] = names.get(channel["name"], channel["name"])
    for agent in raw["agents"]:
        for group, key in ((agent["sensors"][0], "outputs"), (agent["actuators"][0], "inputs")):
            group[key] = [names.get(name, name) for name in group[key]]
    raw["agents"][0]["name"], raw["agents"][1]["name"] = "side-1", "side 1"
    raw["model"]["outputs"][0]["unit"], raw["model"]["outputs"][1]["unit"] = '°C" X\\', "kΩ·μs"
    chosen = Protocol(network_from(raw))
    loaded = cantools.database.load_string(chosen.dbc().encode("cp1252").decode("cp1252"))
    first, second = (message.signals[-1] for message in loaded.messages[:2])
    assert (first.name, first.unit, second.unit) == ("tick_2", "°C'' X/", "kOhm·µs")
    assert second.name.startswith("n_9_Temperatures")
    assert [node.name for node in loaded.nodes] == ["side_1", "side_1_2"]


def test_frame_bits():
    assert frame_bits(8, extended=False, fd=False) == (135, 0)
    assert frame_bits(8, extended=True, fd=False) == (160, 0)
    assert frame_bits(64, extended=False, fd=True) == (34, 678)


def test_what_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"needs 54 IDs.*extended_ids"):
        protocol("cube", bus={"first_id": 0x7F0})
    with pytest.raises(DesignError, match=r"needs 187% of the bus.*Raise the bit rate"):
        protocol("cube", bus={"bitrate": 75_000}).require_fit()
    with pytest.raises(DesignError, match=r"window_s: 0\.1 s does not fit"):
        protocol("cube", protocol={"window_s": 0.1}).require_fit()


def test_heartbeats_stay_put_when_the_file_changes():
    ids = [
        [m.id for m in protocol(n).housekeeping[Kind.HEARTBEAT]][:4]
        for n in ("cube", "rav4_budget")
    ]
    assert ids[0] == ids[1] == [0x1FF, 0x1FE, 0x1FD, 0x1FC]


@given(st.integers(0, 1500), st.integers(1, 547))
def test_kernel_filters_match_exactly_the_block(first, size):
    filters = list(id_filters(range(first, first + size)))
    matched = [i for i in range(2048) if any(i & mask == start for start, mask in filters)]
    assert matched == list(range(first, first + size))


@given(st.integers(-(10**12), 10**12), st.sampled_from([60, 59.94, 1000, 0.3]))
def test_ticks_and_times_convert_exactly(tick, rate_hz):
    schedule = protocol("rav4", rate_hz=rate_hz).schedule
    assert schedule.tick_at(schedule.start_ns(tick)) == tick
    assert schedule.tick_at(schedule.start_ns(tick) - 1) == tick - 1
