from hypothesis import given
from hypothesis import strategies as st

from ebse_can.core.estimation import History
from tests.support import protocol

TICKS = 30


def some_frames(chosen, rng):
    """For each agent and tick, at most one frame after sampling and one with inputs."""
    frames = []
    for tick in range(TICKS):
        for messages in (chosen.rule.messages, chosen.rule.inputs.messages):
            for rank in rng.sample(range(6), 2):
                message = rng.choice([each for each in messages if each.sender == rank])
                values = tuple(rng.randint(0, 1 if f.bits == 1 else 7) for f in message.body)
                frames.append((tick, message, values))
    return frames


def settle(chosen, arrivals, removed=()):
    settled = []
    history = History(chosen.rule, TICKS + 1, 0, on_settled=lambda t: settled.append(t.estimate))
    for now, frame in sorted(arrivals, key=lambda each: each[0]):
        history.advance(min(now, TICKS))
        history.put(*frame)
        history.replay()
    for tick, message, _ in removed:
        history.take_out(tick, message)
    history.advance(TICKS)
    history.flush(TICKS)
    return settled


@given(st.sampled_from(["cube", "cube_budget"]), st.randoms(use_true_random=True))
def test_the_estimate_depends_on_the_frames_and_not_on_their_order(name, rng):
    chosen = protocol(name)
    frames = some_frames(chosen, rng)
    punctual = settle(chosen, [(frame[0], frame) for frame in frames[5:]])
    jumbled = [(frame[0] + rng.randint(-1, 20), frame) for frame in frames * 2]
    rng.shuffle(jumbled)
    assert settle(chosen, jumbled, removed=frames[:5]) == punctual
    assert settle(chosen, jumbled) != punctual


@given(
    st.sampled_from(["cube", "cube_budget"]), st.integers(0, 5), st.randoms(use_true_random=True)
)
def test_a_replay_in_parts_ends_where_a_whole_one_does(name, allowed, rng):
    chosen, length = protocol(name), 12
    frames = some_frames(chosen, rng)
    arrivals = [(frame[0] + rng.randint(0, length - 2), frame) for frame in frames]
    settled, whole = [], History(chosen.rule, length, 0)
    history = History(chosen.rule, length, 0, on_settled=lambda t: settled.append(t.estimate))
    for now in range(TICKS + length):
        history.allow(allowed)
        for each in (whole, history):
            each.advance(now)
            for _, frame in (arrival for arrival in arrivals if arrival[0] == now):
                each.put(*frame)
        assert history.at(now).estimate == whole.at(now).estimate or history.behind
        assert history.work <= allowed + 3
        for number in range(history.oldest, now + 1):
            tick = history.exact(number)
            assert (tick is None and history.replaying) or tick.estimate == whole.at(
                number
            ).estimate
    history.flush(TICKS)
    assert settled[: TICKS + 1] == settle(chosen, [(frame[0], frame) for frame in frames])
