"""A frame on the local bus's Unix socket. Its ID carries SocketCAN's flags."""

import struct

RECORD = struct.Struct("=qIBBxx64s")  # stamp in ns, ID with its flags, length, flags, data
EXTENDED, REMOTE, ERROR = 0x80000000, 0x40000000, 0x20000000
ID_MASK = 0x1FFFFFFF
FD, OWN = 1, 2
