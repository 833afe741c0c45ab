"""The paper's synchronous reset: noticing that estimates differ, and making them equal."""

from ebse_can.core.reset.agreement import Agreement, MajorityAgreement
from ebse_can.core.reset.averaging import AveragingRound
from ebse_can.core.reset.donation import DonorRound
from ebse_can.core.reset.results import Jump, ResetResults
from ebse_can.core.reset.round import ResetRound

__all__ = [
    "Agreement",
    "AveragingRound",
    "DonorRound",
    "Jump",
    "MajorityAgreement",
    "ResetResults",
    "ResetRound",
]
