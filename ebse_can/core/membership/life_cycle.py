"""An agent's life cycle. docs/protocol.md describes it under "Starting"."""

from enum import Enum, auto

from ebse_can.wire.messages import Phase


class State(Enum):
    LISTENING = auto()  # it has no network time
    JOINING = auto()  # it has the time, but not the network's estimate
    RUNNING = auto()
    ISOLATED = auto()  # it was out of touch for so long that its estimate enters no mean
    LEAVING = auto()


class Event(Enum):
    TOOK_TIME_BEFORE_START = auto()  # before tick 0, when everyone's estimate is x0
    TOOK_RUNNING_TIME = auto()
    ADOPTED_RESULT = auto()  # of a reset
    LOST_CONTACT = auto()  # with all peers, or by sleeping for a whole timeout
    LEFT_TIME = auto()  # for another time, or to listen again
    STOPPED = auto()


TRANSITIONS = {
    (State.LISTENING, Event.TOOK_TIME_BEFORE_START): State.RUNNING,
    (State.LISTENING, Event.TOOK_RUNNING_TIME):      State.JOINING,
    (State.JOINING,   Event.ADOPTED_RESULT):         State.RUNNING,
    (State.JOINING,   Event.LOST_CONTACT):           State.JOINING,
    (State.JOINING,   Event.LEFT_TIME):              State.LISTENING,
    (State.JOINING,   Event.STOPPED):                State.LEAVING,
    (State.RUNNING,   Event.ADOPTED_RESULT):         State.RUNNING,
    (State.RUNNING,   Event.LOST_CONTACT):           State.ISOLATED,
    (State.RUNNING,   Event.LEFT_TIME):              State.LISTENING,
    (State.RUNNING,   Event.STOPPED):                State.LEAVING,
    (State.ISOLATED,  Event.ADOPTED_RESULT):         State.RUNNING,
    (State.ISOLATED,  Event.LOST_CONTACT):           State.ISOLATED,
    (State.ISOLATED,  Event.LEFT_TIME):              State.LISTENING,
    (State.ISOLATED,  Event.STOPPED):                State.LEAVING,
}  # fmt: skip

_PHASES = {
    State.LISTENING: Phase.LISTENING,
    State.JOINING: Phase.JOINING,
    State.RUNNING: Phase.RUNNING,
    State.ISOLATED: Phase.RUNNING,
    State.LEAVING: Phase.LEAVING,
}


class LifeCycle:
    """`phase` is what heartbeats say of the state. It, `joining` and `isolated` follow `state`."""

    def __init__(self) -> None:
        self._enter(State.LISTENING)

    def on(self, event: Event) -> None:
        self._enter(TRANSITIONS[self.state, event])

    def _enter(self, state: State) -> None:
        self.state, self.phase = state, _PHASES[state]
        self.joining, self.isolated = state is State.JOINING, state is State.ISOLATED
