"""Prometheus metrics. They are gathered only when scraped, and just after a tick's close."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from ebse_can.bus.links import STATES, Link
from ebse_can.core.agent import Agent, Diagnostics
from ebse_can.core.membership import Reason
from ebse_can.daemon.devices import Sensors
from ebse_can.daemon.lateness import Lateness
from ebse_can.errors import EbseError, InputError
from ebse_can.results.innovations import InnovationWatch
from ebse_can.results.traffic import KIND_NAMES, group_names, groups_by_message

_BUCKETS_US = [50, 100, 200, 500, 1000, 2000, 5000, 10_000]
_CLIENT_TIMEOUT_S = 5
_MOST_CLIENTS = 8
_COUNTERS = {
    "ticks_missed": "Ticks that were predicted through after an overrun.",
    "frames_late": "Frames that came after the close of their tick. Raise protocol.window_s.",
    "frames_repaired": "Lost frames that arrived after all.",
    "frames_resent": "Own frames sent again.",
    "frames_expired": "Own frames that never reached the wire.",
    "repairs_failed": "Times that lost frames were given up.",
    "resets": "Resets that changed the estimate or let an agent join.",
    "check_mismatches": "Heartbeats whose check value differed from ours.",
    "rejoins": "Times that this agent left its time for another.",
    "link_faults": "Times that the link went down or away.",
    "receive_overflows": "Frames lost in the controller or the socket.",
    "error_frames": "Error frames from the controller.",
    "frames_garbled": "Lines from a serial adapter that were no frame.",
    "sends_failed": "Frames that an adapter did not take.",
}


class Subject(NamedTuple):
    agent: Agent
    link: Link
    lateness: Lateness
    latency: Lateness
    innovations: InnovationWatch
    bound: Mapping[str, float | None]
    sensors: Sensors


class _AgentCollector(Collector):
    def __init__(self, subject: Subject) -> None:
        self._subject, self._agent, self._link = subject, subject.agent, subject.link
        self._groups = groups_by_message(subject.agent.protocol)
        self._names = group_names(subject.agent.protocol.network)
        self._bounds = {name: bound for name, bound in subject.bound.items() if bound is not None}

    def collect(self) -> Iterator[Metric]:
        agent, link = self._agent, self._link
        counts, diagnostics = agent.counts + link.counts, agent.diagnostics()
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"ebse_{name}", text, counts[name])
        drops = {k.removeprefix("dropped_"): v for k, v in counts.items() if "dropped_" in k}
        yield _family(CounterMetricFamily, "frames_dropped", "Frames not used.", "reason", drops)
        bad, text = self._subject.sensors.frames_dropped(), "With a wrong checksum or counter."
        yield _family(CounterMetricFamily, "device_frames_dropped", text, "sensor", bad)
        yield from self._traffic(diagnostics)
        yield from self._timing(diagnostics)
        yield from self._process(diagnostics)
        faults = {fault.reason for fault in agent.status.faults}
        peers = diagnostics.running_peers
        others = [a for a in agent.protocol.network.agents if a is not agent.member]
        yield GaugeMetricFamily("ebse_guaranteed", "1 if the guarantee holds.", not faults)
        for name, text, label, values in (
            ("fault", "1 while this holds.", "reason", {r.value: r in faults for r in Reason}),
            ("bus_state", "1 for the link's state.", "state", {s: s == link.state for s in STATES}),
            ("peer_up", "1 if the peer runs.", "peer", {a.name: a.rank in peers for a in others}),
        ):
            yield _family(GaugeMetricFamily, name, text, label, values)

    def _traffic(self, diagnostics: Diagnostics) -> Iterator[Metric]:
        member = self._agent.member
        sends = Counter(dict.fromkeys((g.name for g in member.sensors + member.actuators), 0))
        frames: Counter[str] = Counter()
        for message, count in diagnostics.frames_sent.items():
            frames[KIND_NAMES[message.kind]] += count
            for group in self._groups[message]:
                sends[self._names[group]] += count
        yield _family(CounterMetricFamily, "sends", "Times a group was sent.", "group", sends)
        yield _family(CounterMetricFamily, "frames_sent", "Frames sent.", "kind", frames)

    def _process(self, diagnostics: Diagnostics) -> Iterator[Metric]:
        protocol, watch = self._agent.protocol, self._subject.innovations
        noise, ramps = protocol.network.noise, protocol.rule.setpoints
        gated = diagnostics.readings_gated
        yield _family(CounterMetricFamily, "readings_gated", "Spikes dropped.", "group", gated)
        misfits = {name: name in watch.misfits for name in watch.ratios}
        gauges: list[tuple[str, str, str, Mapping[str, float]]] = [
            (
                "innovation_ratio",
                "Mean square on the wire, over the model's.",
                "group",
                watch.ratios,
            ),
            ("sensor_misfit", "1 if its innovations do not fit its noise.", "group", misfits),
            ("bound", "Largest distance from the centralized estimate.", "state", self._bounds),
        ]
        if tick := self._agent.recall(self._agent.tick):
            targets, values = map(ramps.absolute, tick.setpoints[:2])
            gauges.append(("setpoint", "In force, on its ramp.", "name", values))
            gauges.append(("setpoint_target", "As last set.", "name", targets))
        if noise:
            stds = protocol.network.by_state(noise.state_std.max(axis=0))
            gauges.append(("std", "Of the centralized estimate, at most.", "state", stds))
        for gauge in gauges:
            yield _family(GaugeMetricFamily, *gauge)

    def _timing(self, diagnostics: Diagnostics) -> Iterator[Metric]:
        subject, leading = self._subject, diagnostics.master == self._agent.member.rank
        yield _histogram("tick_lateness", "From each tick's start to its sample.", subject.lateness)
        yield _histogram("sample_to_write", "From a sample to the last write.", subject.latency)
        yield GaugeMetricFamily("ebse_time_master", "1 on the time master.", leading)
        if diagnostics.clock_offset_ns is not None:
            yield GaugeMetricFamily(
                "ebse_clock_offset_seconds",
                "The master's time less ours, at the last sync.",
                diagnostics.clock_offset_ns / 1e9,
            )
            yield GaugeMetricFamily(
                "ebse_clock_drift_ratio",
                "How much faster the network's clock runs.",
                diagnostics.clock_drift,
            )


def _histogram(name: str, text: str, times: Lateness) -> Metric:
    within = times.at_most([1000 * limit for limit in _BUCKETS_US])
    buckets = [(str(us / 1e6), count) for us, count in zip(_BUCKETS_US, within, strict=True)]
    buckets.append(("+Inf", times.count))
    return HistogramMetricFamily(f"ebse_{name}_seconds", text, buckets, times.total_ns / 1e9)


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(f"ebse_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


async def serve_metrics(
    address: str,
    port: int,
    subject: Subject,
    idle: Callable[[], Awaitable[None]],
) -> asyncio.Server:
    """Served on the event loop: a thread could hold the interpreter's lock when a tick is due."""
    registry, turn = CollectorRegistry(), asyncio.Lock()
    registry.register(_AgentCollector(subject))
    clients: set[asyncio.StreamWriter] = set()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(writer)
        errors = EbseError, OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError
        with contextlib.closing(writer), contextlib.suppress(*errors):
            async with asyncio.timeout(_CLIENT_TIMEOUT_S if len(clients) <= _MOST_CLIENTS else 0):
                await reader.readuntil(b"\r\n\r\n")
                async with turn:
                    await idle()
                    body = generate_latest(registry)
                writer.write(
                    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                    b"Connection: close\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
                )
                await writer.drain()
        clients.discard(writer)

    try:
        return await asyncio.start_server(answer, address, port)
    except OSError as error:
        raise InputError(
            f"Cannot serve metrics on {address}:{port}: {error.strerror}. "
            "Choose another metrics_port or metrics_address."
        ) from None
