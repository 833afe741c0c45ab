"""Live buses: SocketCAN, the local bus, and any other python-can interface."""
