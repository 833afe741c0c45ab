"""Everything that a node written in another language must take over from the network file."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ebse_can.core.estimation import split_budgets
from ebse_can.core.protocol import Protocol
from ebse_can.wire.dbc import identifiers

_TIMING = (
    "period_ns",
    "window_ns",
    "allowance",
    "heartbeat_ticks",
    "probe_ticks",
    "timeout_ticks",
    "sync_ticks",
    "answer_ticks",
    "history_ticks",
    "reset_ticks",
    "snapshot_ticks",
    "check_lag_ticks",
    "keep_alives",
    "drain_ticks",
    "spacing_ticks",
    "join_ticks",
    "transfer_ticks",
    "grace_ticks",
    "stale_ticks",
    "late_ticks",
    "patience_ticks",
    "retry_ticks",
    "sync_gap_ticks",
)


def describe(protocol: Protocol) -> dict[str, Any]:
    network, messages = protocol.network, list(protocol.by_id.values())
    budgets = split_budgets(network) if network.file.trigger.rule == "budget" else {}
    matrices = {name: getattr(network, name) for name in ("A", "B", "C", "L", "F", "N", "x0")}
    return {
        "network": network.name,
        "fingerprint": network.fingerprint,
        "rate_hz": network.rate_hz,
        "tick_bits": protocol.tick_mask.bit_length(),
        **{name: getattr(protocol.schedule, name) for name in _TIMING},
        "quotas": protocol.schedule.quotas and protocol.schedule.quotas._asdict(),
        "settling_ticks": protocol.settling_ticks,
        "check_units": protocol.check.units,
        **{name: None if value is None else value.tolist() for name, value in matrices.items()},
        "states": [asdict(state) for state in network.all_states],
        "turns": network.turns
        and {k: np.asarray(v).tolist() for k, v in vars(network.turns).items()},
        "later_gains": [gain.tolist() for gain in network.later_gains],
        "setpoints": [
            asdict(s) | {"step": None if s.step == float("inf") else s.step}
            for s in network.setpoints
        ],
        "outputs": [asdict(output) for output in network.outputs],
        "inputs": [asdict(each) for each in network.inputs],
        "agents": [asdict(a) | {"firmware": a.rank in network.followers} for a in network.agents],
        "budgets": {
            network.agents[rank].name: asdict(budget)
            | {"limits": [None if each == float("inf") else each for each in budget.limits]}
            for rank, budget in budgets.items()
        },
        "messages": [
            {
                "id": message.id,
                "name": name,
                "kind": message.kind.name.lower(),
                "sender": message.sender,
                "length": message.length,
                "channels": message.channels,
                "parts": [part.id for part in message.parts],
            }
            for message, name in zip(messages, identifiers(m.name for m in messages), strict=True)
        ],
    }
