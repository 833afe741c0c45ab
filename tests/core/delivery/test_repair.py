from collections import Counter

import pytest

from ebse_can.core.delivery import Repair, TransmitQueue
from ebse_can.wire.messages import Kind
from ebse_can.wire.payloads import Request, StatePage
from tests.schedules import LINES, line_protocol

ROOM = 6


@pytest.mark.parametrize(("busy_ticks", "answers"), [(0, 1), (1, 1), (3, 1), (20, 0)])
def test_a_request_waits_a_while_for_the_quota_that_a_transfer_has_used(busy_ticks, answers):
    """On a long line the asker cannot afford a second request, and would want a reset instead."""
    protocol = line_protocol(LINES.index(32))
    schedule, message = protocol.schedule, protocol.housekeeping[Kind.STATE][0]
    queue, sent = TransmitQueue(protocol, 0, Counter(), None), []
    repair = Repair(protocol.housekeeping[Kind.REQUEST][0], queue, schedule.retry_ticks)

    def transmit(now_ns):
        before = len(sent)
        queue.transmit(lambda _, data: sent.append(data) or True, now_ns)
        for data in sent[before:]:
            queue.on_echo(message, data, now_ns, now_ns)

    queue.push(message, StatePage(0, 0, 0, (1.0,) * len(message.pages[0])), 0, queue.ledger.state)
    transmit(0)
    repair.on_request(Request(protocol.tag, 0, 0, 1))
    for tick in range(1, 100):
        now_ns = schedule.start_ns(tick)
        while tick <= busy_ticks and queue.has_spare(queue.ledger.state, now_ns):
            queue.ledger.state.count(now_ns)
        repair.send(tick, now_ns, ROOM)
        transmit(now_ns)
    assert sent == sent[:1] * (1 + answers)
    assert not repair.pending
