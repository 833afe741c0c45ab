"""The network file, and the validated, immutable network that it describes."""
