"""The agent core. No I/O, no clock, no asyncio: time, samples and frames come in as arguments."""
