"""What a run gives, whether simulated, live or on a recording: rows, traffic and a summary."""
