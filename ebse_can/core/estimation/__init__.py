"""Estimation and control. Start with `equations`, which can be read beside the paper."""

from ebse_can.core.estimation.actuation import Actuation
from ebse_can.core.estimation.centralized import CentralizedObserver
from ebse_can.core.estimation.check_value import CheckValue
from ebse_can.core.estimation.equations import average
from ebse_can.core.estimation.history import History
from ebse_can.core.estimation.rules import RULES, Rule, Trigger, split_budgets
from ebse_can.core.estimation.sampling import Sampler
from ebse_can.core.estimation.tick import Reset, Tick, Vector, is_rounding

__all__ = [
    "RULES",
    "Actuation",
    "CentralizedObserver",
    "CheckValue",
    "History",
    "Reset",
    "Rule",
    "Sampler",
    "Tick",
    "Trigger",
    "Vector",
    "average",
    "is_rounding",
    "split_budgets",
]
