"""Tools that only listen: dump, monitor and replay."""
