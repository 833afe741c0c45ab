from collections import Counter

from ebse_can.core.delivery import Received, Reception
from ebse_can.wire.payloads import Data
from ebse_can.wire.schedule import NEVER
from tests.support import protocol


class Sender:
    def __init__(self, next_seq):
        chosen, self.counts = protocol("cube"), Counter()
        self.reception, self.message = Reception(chosen, self.counts), chosen.rule.messages[0]
        self.reception.open(0, next_seq, tick=10)

    def frame(self, seq, tick):
        """The sequence numbers that are used now."""
        if self.reception.sequences[0].accept_if_next(seq, tick):
            return [seq]
        used = self.reception.accept_other(Received(self.message, Data(seq, tick, ()), tick), tick)
        return [each.payload.seq for each in used]

    def heartbeat(self, seq, tick):
        return [each.payload.seq for each in self.reception.on_heartbeat(0, seq, tick, tick)]

    def review(self, tick):
        requests, lost = self.reception.review(tick, NEVER)
        lost = lost > NEVER
        return [(each.first, each.wanted) for each in requests], lost


def test_a_gap_across_the_wrap_is_asked_for_and_filled():
    sender = Sender(253)
    assert (sender.frame(253, 11), sender.frame(1, 12)) == ([253], [1])
    assert sender.review(12) == ([(254, 0b111)], False)
    assert sender.review(13) == ([], False)
    assert (sender.frame(255, 11), sender.frame(255, 11)) == ([255], [])
    assert sender.review(14) == ([(254, 0b101)], False)


def test_a_heartbeat_shows_a_lost_last_frame_and_a_gap_too_long_to_repair():
    sender = Sender(7)
    sender.heartbeat(8, 40)
    assert sender.review(40) == ([(7, 1)], False)
    sender.heartbeat(208, 80)
    assert sender.review(80) == ([], True)


def test_a_frame_far_out_of_sequence_is_used_once_the_next_bears_it_out():
    by_frame, by_heartbeat = Sender(7), Sender(7)
    assert by_frame.frame(20, 12) == by_heartbeat.frame(20, 12) == []
    assert by_heartbeat.review(12) == ([(0, 0)], False)  # a request for a heartbeat
    assert (by_frame.frame(21, 13), by_heartbeat.heartbeat(21, 13)) == ([20, 21], [20])
    assert by_frame.review(14) == by_heartbeat.review(14) == ([(7, 2**13 - 1)], False)


def test_noise_on_a_senders_id_is_never_used():
    sender = Sender(7)
    assert (sender.frame(90, 12), sender.frame(7, 12), sender.heartbeat(8, 13)) == ([], [7], [])
    assert (sender.review(14), sender.reception.with_gaps) == (([], False), set())
    assert sender.counts == {"dropped_out_of_sequence": 1}
