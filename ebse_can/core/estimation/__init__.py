"""Estimation and control. Start with `equations`, which can be read beside the paper."""

from ebse_can.core.estimation.actuation import Actuation
from ebse_can.core.estimation.bare import BareNetwork, under_noise
from ebse_can.core.estimation.bounds import all_groups, group_gains, state_bounds
from ebse_can.core.estimation.centralized import CentralizedObserver
from ebse_can.core.estimation.check_value import CheckValue
from ebse_can.core.estimation.equations import average
from ebse_can.core.estimation.history import History
from ebse_can.core.estimation.latch import Latch
from ebse_can.core.estimation.recovery import Outlook, Recovery, RecoveryPlan
from ebse_can.core.estimation.remainder import Remainder
from ebse_can.core.estimation.rules import Rule, Trigger, rule_of, split_budgets
from ebse_can.core.estimation.sampling import Sampler, StuckWatch
from ebse_can.core.estimation.stability import radius_without
from ebse_can.core.estimation.tick import Frames, Reset, Setpoints, Tick, Vector, is_rounding

__all__ = [
    "Actuation",
    "BareNetwork",
    "CentralizedObserver",
    "CheckValue",
    "Frames",
    "History",
    "Latch",
    "Outlook",
    "Recovery",
    "RecoveryPlan",
    "Remainder",
    "Reset",
    "Rule",
    "Sampler",
    "Setpoints",
    "StuckWatch",
    "Tick",
    "Trigger",
    "Vector",
    "all_groups",
    "average",
    "group_gains",
    "is_rounding",
    "radius_without",
    "rule_of",
    "split_budgets",
    "state_bounds",
    "under_noise",
]
