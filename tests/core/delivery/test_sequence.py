from ebse_can.core.delivery.sequence import Sequence


def test_a_gap_across_the_wrap_is_asked_for_and_filled():
    sequence = Sequence(253, tick=10)
    assert sequence.accept(253, 11, 11)
    assert sequence.accept(2, 12, 12)
    assert sequence.request(12) == (254, 0b1111)
    assert sequence.request(13) is None
    assert sequence.accept(255, 11, 14)
    assert not sequence.accept(255, 11, 14)
    assert sequence.request(14) == (254, 0b1101)


def test_a_heartbeat_shows_a_lost_last_frame_and_a_gap_too_long_to_repair():
    sequence = Sequence(7, tick=0)
    sequence.on_heartbeat(8, 40, 40)
    assert (sequence.request(40), sequence.broken) == ((7, 1), False)
    sequence.on_heartbeat(208, 80, 80)
    assert (sequence.missing, sequence.broken) == (set(), True)
