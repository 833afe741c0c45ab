"""Real daemon processes around a simulated plant."""
