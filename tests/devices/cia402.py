"""A strict CiA 402 drive, after CiA 301 and CiA 402-2, and its EDS file."""

import math
import struct

from tests.devices.mocks import Motor, frame

TYPES = {"b": 2, "h": 3, "i": 4, "B": 5, "H": 6, "I": 7}
INVALID = 1 << 31
CONTROL, STATUS, MODE, POSITION = (0x6040, 0), (0x6041, 0), (0x6060, 0), (0x6064, 0)
TORQUE, VELOCITY, OUTPUTS = (0x6071, 0), (0x60FF, 0), (0x60FE, 1)
DISABLED, READY, SWITCHED_ON, ENABLED, QUICK_STOP, FAULT = 0x40, 0x21, 0x23, 0x27, 0x07, 0x08
COUNTS_PER_TURN, RATED_NM = 16384, 2.0


def dictionary(node_id):
    """By index and subindex: name, format, access and default. Only PDO 1 is mapped at first."""
    objects = {
        (0x1000, 0): ("Device type", "I", "ro", 0x20192),
        (0x1016, 0): ("Entries", "B", "ro", 1),
        (0x1016, 1): ("Consumer heartbeat time", "I", "rw", 0),
        (0x1017, 0): ("Producer heartbeat time", "H", "rw", 0),
        CONTROL: ("Controlword", "H", "rw", 0),
        STATUS: ("Statusword", "H", "ro", DISABLED),
        MODE: ("Modes of operation", "b", "rw", 0),
        POSITION: ("Position actual value", "i", "ro", 0),
        TORQUE: ("Target torque", "h", "rw", 0),
        (0x6072, 0): ("Max torque", "H", "rw", 3000),
        (0x60FE, 0): ("Entries", "B", "ro", 1),
        OUTPUTS: ("Physical outputs", "I", "rw", 0),
        VELOCITY: ("Target velocity", "i", "rw", 0),
    }
    for base, first_id, mapped in ((0x1400, 0x200, 0x60400010), (0x1800, 0x180, 0x60410010)):
        for n in range(2):
            cob_id = first_id + 0x100 * n + node_id | INVALID * n
            objects[base + n, 0] = "Entries", "B", "ro", 2
            objects[base + n, 1] = "COB-ID", "I", "rw", cob_id
            objects[base + n, 2] = "Transmission type", "B", "rw", 255
            objects[base + 0x200 + n, 0] = "Entries", "B", "rw", 1 - n
            for i in range(1, 5):
                objects[base + 0x200 + n, i] = f"Object {i}", "I", "rw", mapped * (i + n == 1)
    return objects


def eds(node_id=2):
    lines = ["[FileInfo]", "Description=Servo für Wickler", "[DeviceInfo]", "VendorName=Mock"]
    objects = dictionary(node_id)
    for (index, sub), (name, layout, access, default) in sorted(objects.items()):
        subs = sum(i == index for i, _ in objects)
        if subs > 1 and not sub:
            lines += [f"[{index:X}]", f"ParameterName=Record {index:X}", "ObjectType=0x9"]
            lines += [f"SubNumber={subs}"]
        lines += [f"[{index:X}sub{sub}]" if subs > 1 else f"[{index:X}]", f"ParameterName={name}"]
        lines += ["ObjectType=0x7", f"DataType={TYPES[layout]:#06x}", f"AccessType={access}"]
        lines += [f"DefaultValue={default:#x}", "PDOMapping=1", ""]
    return "\n".join(lines)


class Servo:
    def __init__(self, node_id=2, slowed=1):
        self.id, self.motor, self._objects = node_id, Motor(slowed), dictionary(node_id)
        self.enablings = 0
        self.boot()

    def boot(self):
        self.values = {key: entry[3] for key, entry in self._objects.items()}
        self.operational, self._watched_s, self._beat_s = False, None, -math.inf
        self._outbox, self._latched = [frame(0x700 + self.id, b"\0")], []

    @property
    def enabled(self):
        return self.values[STATUS] == ENABLED

    def trip(self, code=0x2310):
        self.values[STATUS] = FAULT
        self._outbox.append(frame(0x80 + self.id, struct.pack("<HB5x", code, 3)))

    def _pdos(self, base):
        for index in (base, base + 1):
            if not self.values[index, 1] & INVALID:
                count = self.values[index + 0x200, 0]
                words = [self.values[index + 0x200, i + 1] for i in range(count)]
                keys = [(word >> 16, word >> 8 & 0xFF) for word in words]
                layout = "<" + "".join(self._objects[key][1] for key in keys)
                yield self.values[index, 1] & 0x7FF, self.values[index, 2], keys, layout

    def on_frame(self, message, now_s):
        frame_id, data = message.arbitration_id, bytes(message.data)
        if message.is_extended_id or message.is_remote_frame:
            return []
        if frame_id == 0 and data[1] in (0, self.id):
            self.operational = data[0] == 1
        elif frame_id == 0x600 + self.id and data[0] != 0x80:
            return [frame(0x580 + self.id, self._sdo(data))]
        elif frame_id == 0x700 + (self.values[0x1016, 1] >> 16):
            self._watched_s = now_s
        elif self.operational and frame_id == 0x80:
            for key, value in self._latched:
                self._write(key, value)
            self._latched = []
            self.motor.step(now_s)
            self.values[POSITION] = round(self.motor.angle_deg / 360 * COUNTS_PER_TURN)
            return [
                frame(cob_id, struct.pack(layout, *(self.values[key] for key in keys)))
                for cob_id, kind, keys, layout in self._pdos(0x1800)
                if kind == 1
            ]
        for cob_id, kind, keys, layout in self._pdos(0x1400) if self.operational else ():
            if cob_id == frame_id and len(data) == struct.calcsize(layout):
                for entry in zip(keys, struct.unpack(layout, data), strict=True):
                    self._write(*entry) if kind > 240 else self._latched.append(entry)
        return []

    def _sdo(self, data):
        key = struct.unpack_from("<HB", data, 1)
        if key not in self._objects:
            return b"\x80" + data[1:4] + struct.pack("<I", 0x06020000)
        _, layout, access, _ = self._objects[key]
        code = 3 | (4 - struct.calcsize(layout)) << 2
        if data[0] == 0x40:
            return (
                bytes([0x40 | code])
                + data[1:4]
                + struct.pack(layout, self.values[key]).ljust(4, b"\0")
            )
        if data[0] != 0x20 | code or access == "ro" or self._is_locked(*key):
            return b"\x80" + data[1:4] + struct.pack("<I", 0x06010000)
        self._write(key, struct.unpack_from(layout, data, 4)[0])
        return b"\x60" + data[1:4] + bytes(4)

    def _is_locked(self, index, sub):
        """A mapping changes only while its PDO is invalid, and its count is 0."""
        if index & ~1 not in (0x1600, 0x1A00):
            return False
        return not self.values[index - 0x200, 1] & INVALID or bool(sub and self.values[index, 0])

    def _write(self, key, value):
        before, self.values[key] = self.values[key], value
        if key != CONTROL:
            return
        state = self.values[STATUS]
        if state == FAULT:
            state = DISABLED if value & ~before & 0x80 else FAULT
        elif not value & 2:
            state = DISABLED
        elif not value & 4:
            state = QUICK_STOP if state in (ENABLED, QUICK_STOP) else DISABLED
        elif not value & 1:
            state = state if state == QUICK_STOP else READY
        elif state != DISABLED:
            may_run = value & 8 and state != READY and self.values[MODE] in (9, 10)
            state = ENABLED if may_run else SWITCHED_ON
        self.enablings += state == ENABLED and not self.enabled
        self.values[STATUS] = state

    def step(self, now_s):
        self.motor.step(now_s)
        if self._watched_s and now_s - self._watched_s > (self.values[0x1016, 1] & 0xFFFF) / 1e3:
            self._watched_s = None
            self.trip(0x8130)
        drives = self.enabled and self.values[MODE] == 10
        self.motor.torque_nm = self.values[TORQUE] / 1000 * RATED_NM * drives
        if 0 < self.values[0x1017, 0] / 1e3 <= now_s - self._beat_s:
            self._beat_s = now_s
            self._outbox.append(frame(0x700 + self.id, bytes([5 if self.operational else 127])))
        sent, self._outbox = self._outbox, []
        return sent
