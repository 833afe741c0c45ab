"""An agent with no I/O and no clock: time, samples and frames in; frames, inputs and a status out.

    agent, listener   the tick; and the same estimate, rebuilt by one who only listens
    node              hands frames and wake-ups to the packages below
    reset             check values, and the round that makes estimates equal again
    membership        the life cycle, admission, heartbeats, and the status
    timesync          the time master, and the clock that follows it
    delivery          the transmit queue, sequence numbers, and repair
    protocol          what all agents derive from the network file
    estimation        the observer, the trigger rules, the controller, and the history

Imports point down this list. A package's `__init__` is its whole interface.
"""
