"""Devices that are as strict as real ones. They do no I/O, and use nothing of the product's.

Each takes frames in `on_frame` and the time in `step`, and returns the frames that it sends.
"""

import math
import struct

import can


def frame(frame_id, data):
    return can.Message(arbitration_id=frame_id, is_extended_id=False, data=data)


class Motor:
    """One of the winder's. `slowed` stretches its time, for a machine that cannot keep 60 Hz."""

    def __init__(self, slowed=1):
        self.angle_deg = self.speed = self.torque_nm = 0.0
        self._slowed, self._time_s = slowed, None

    def step(self, now_s):
        passed_s = 0 if self._time_s is None else (now_s - self._time_s) / self._slowed
        final, left = 4000 * self.torque_nm / 2.2, math.exp(-2.2 * passed_s)
        self.angle_deg += final * passed_s + (self.speed - final) * (1 - left) / 2.2
        self.speed, self._time_s = final + (self.speed - final) * left, now_s


ODRIVE_DBC = """
BO_ 1 Axis0_Heartbeat: 8 Drive
 SG_ Axis_Error : 0|32@1+ (1,0) [0|0] "" Host
 SG_ Axis_State : 32|8@1+ (1,0) [0|0] "" Host
BO_ 7 Axis0_Set_Axis_State: 8 Host
 SG_ Axis_Requested_State : 0|32@1+ (1,0) [0|0] "" Drive
BO_ 9 Axis0_Get_Encoder_Estimates: 8 Drive
 SG_ Pos_Estimate : 0|32@1+ (1,0) [0|0] "rev" Host
BO_ 11 Axis0_Set_Controller_Mode: 8 Host
 SG_ Control_Mode : 0|32@1+ (1,0) [0|0] "" Drive
 SG_ Input_Mode : 32|32@1+ (1,0) [0|0] "" Drive
BO_ 14 Axis0_Set_Input_Torque: 8 Host
 SG_ Input_Torque : 0|32@1+ (1,0) [0|0] "Nm" Drive
BO_ 24 Axis0_Clear_Errors: 0 Host
VAL_ 1 Axis_State 1 "IDLE" 8 "CLOSED_LOOP_CONTROL";
VAL_ 1 Axis_Error 0 "NONE" 1 "INVALID_STATE" 64 "MOTOR_FAILED" 2048 "WATCHDOG_TIMER_EXPIRED";
VAL_ 7 Axis_Requested_State 1 "IDLE" 8 "CLOSED_LOOP_CONTROL";
VAL_ 11 Control_Mode 1 "TORQUE_CONTROL";
VAL_ 11 Input_Mode 1 "PASSTHROUGH";
SIG_VALTYPE_ 9 Pos_Estimate : 1;
SIG_VALTYPE_ 14 Input_Torque : 1;
"""


class ODrive:
    """Axis 0 of firmware 0.5. Any frame feeds its watchdog, and an error keeps it idle."""

    IDLE, CLOSED_LOOP, MOTOR_FAILED, WATCHDOG = 1, 8, 64, 2048

    def __init__(self, slowed=1):
        self.motor, self._slowed = Motor(slowed), slowed
        self.state, self.error, self.modes, self.torque = self.IDLE, 0, (3, 1), 0.0
        self._fed_s, self._beat_s = None, -math.inf
        self.enablings = 0

    @property
    def enabled(self):
        return self.state == self.CLOSED_LOOP

    def trip(self, error=MOTOR_FAILED):
        self.state, self.error = self.IDLE, self.error | error

    def on_frame(self, message, now_s):
        command, data = message.arbitration_id, bytes(message.data)
        if message.is_extended_id or command > 31:
            return []
        self._fed_s = now_s
        if message.is_remote_frame:
            turns = struct.pack("<ff", self.motor.angle_deg / 360, self.motor.speed / 360)
            return [frame(9, turns)] if command == 9 else []
        if command == 7:
            wanted = struct.unpack_from("<I", data)[0] == self.CLOSED_LOOP and not self.error
            self.enablings += wanted and not self.enabled
            self.state = self.CLOSED_LOOP if wanted else self.IDLE
        elif command == 11:
            self.modes = struct.unpack("<II", data)
        elif command == 14:
            self.torque = struct.unpack_from("<f", data)[0]
        elif command == 24:
            self.error = 0
        return []

    def step(self, now_s):
        self.motor.step(now_s)
        if self._fed_s is not None and now_s - self._fed_s > 0.3 * self._slowed:
            self.trip(self.WATCHDOG)
        self.motor.torque_nm = self.torque if self.enabled and self.modes == (1, 1) else 0.0
        if now_s - self._beat_s < 0.1:
            return []
        self._beat_s = now_s
        return [frame(1, struct.pack("<IB3x", self.error, self.state))]


BODY_DBC = """
BO_ 592 TORQUE_CMD: 6 Host
 SG_ TORQUE_L : 7|16@0- (1,0) [-1000|1000] "" Body
 SG_ TORQUE_R : 23|16@0- (1,0) [-1000|1000] "" Body
 SG_ ENABLE : 39|1@0+ (1,0) [0|1] "" Body
 SG_ COUNTER : 35|4@0+ (1,0) [0|15] "" Body
 SG_ CHECKSUM : 47|8@0+ (1,0) [0|255] "" Body
"""


class Body:
    """Two wheels, which obey only a frame with the right CRC and the count after the last."""

    def __init__(self):
        self.torques, self.enabled, self.ignored, self._count = (0, 0), False, 0, None

    def on_frame(self, message, now_s):
        if message.arbitration_id != 592:
            return []
        crc = 0xFF
        for byte in reversed(message.data[:5]):
            crc ^= byte
            for _ in range(8):
                crc = (crc << 1 ^ 0xD5 * (crc >> 7)) & 0xFF
        last, self._count = self._count, message.data[4] & 15
        if crc == message.data[5] and last in (None, (self._count - 1) % 16):
            self.torques, self.enabled = (
                struct.unpack_from(">hh", message.data),
                message.data[4] > 127,
            )
        else:
            self.ignored += 1
        return []

    def step(self, now_s):
        return []
