"""Buses and bus logs: SocketCAN, the local bus, and any other python-can interface."""
