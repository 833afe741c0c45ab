"""An agent's place in the network: listening, taking or founding a time, and leaving it."""

from collections import Counter, deque
from collections.abc import Callable

from ebse_can.core.delivery import TransmitQueue
from ebse_can.core.estimation import Tick
from ebse_can.core.membership import Admission, Event, LifeCycle
from ebse_can.core.node.epoch import Epoch
from ebse_can.core.protocol import Protocol
from ebse_can.core.timesync import TimeSync
from ebse_can.network.model import Member
from ebse_can.wire.messages import Kind, Message, Phase
from ebse_can.wire.payloads import Heartbeat


class Connection:
    """`epoch` is None while we listen."""

    admission: Admission
    time: TimeSync

    def __init__(
        self,
        protocol: Protocol,
        member: Member,
        nonce: int,
        wait_s: float,
        now_ns: int,
        on_settled: Callable[[Tick], None] | None,
    ) -> None:
        self.protocol, self.member, self.nonce = protocol, member, nonce
        self._wait_s, self._on_settled = wait_s, on_settled
        self.counts: Counter[str] = Counter()
        self.notes: deque[str] = deque(maxlen=32)  # lines for the log
        self.queue = TransmitQueue(protocol, member.rank, self.counts, self._retract)
        self.life = LifeCycle()
        self.epoch: Epoch | None = None
        self.listen(now_ns)

    def listen(self, now_ns: int) -> None:
        """Begin as a new process would."""
        self._leave_time()
        self.admission = Admission(self.protocol, self.member, now_ns, self._wait_s, self.notes)
        self.time = TimeSync(self.protocol, self.member.rank)

    def take_time(self, now_ns: int) -> None:
        self._leave_time()
        self.epoch = Epoch(
            self.protocol,
            self.member,
            self.nonce,
            self.life,
            self.time,
            self.queue,
            self.counts,
            now_ns,
            self._on_settled,
        )

    def _leave_time(self) -> None:
        if self.epoch:
            self.epoch.history.flush(self.epoch.history.now)
            self.life.on(Event.LEFT_TIME)
            self.counts["rejoins"] += 1
        self.epoch = None
        self.queue.forget()

    def _retract(self, tick: int, message: Message) -> None:
        if self.epoch:
            self.epoch.retract(tick, message)

    def before_first_tick(self, now_ns: int) -> None:
        """Say that we listen, found a network, or count down to its tick 0."""
        if self.epoch is None and self.admission.should_found(now_ns):
            self.time.found(now_ns, self.admission.countdown_ns)
            self.take_time(now_ns)
        if self.epoch is None:
            self._say_that_we_listen(now_ns)
        elif not self.life.joining:  # a joiner's first heartbeat waits for its first tick
            self.epoch.housekeeping.send(min(-1, self.time.tick_at(now_ns)), now_ns, 0)

    def _say_that_we_listen(self, now_ns: int) -> None:
        queue, ledger = self.queue, self.queue.ledger
        queue.expire(0, now_ns, 0)
        if queue.room(ledger.heartbeats, now_ns) > 0:
            quota = ledger.heartbeats
        elif queue.room(ledger.extras, now_ns) > ledger.extras.most / 2 + 1:
            quota = ledger.extras  # half of these are left for when we have the time
        else:
            return
        if self.admission.boot_up_due(now_ns):
            fingerprint = self.protocol.short_fingerprint
            boot_up = Heartbeat(0, 0, Phase.LISTENING, fingerprint, self.nonce, 0)
            message = self.protocol.housekeeping[Kind.HEARTBEAT][self.member.rank]
            queue.push(message, boot_up, now_ns, quota)
