"""The other ends of a daemon's sockets: reading its estimates, and changing its set-points."""
