"""The daemon: one agent, with a timer, a CAN link and drivers."""
