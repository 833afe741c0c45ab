"""The paper's synchronous reset: noticing that estimates differ, and making them equal."""

from ebse_can.core.reset.agreement import Agreement
from ebse_can.core.reset.results import ResetResults
from ebse_can.core.reset.round import ResetRound

__all__ = ["Agreement", "ResetResults", "ResetRound"]
