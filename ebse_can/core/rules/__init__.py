"""Trigger rules: what an agent sends and when, and what every agent does with it."""

from ebse_can.core.rules.base import Rule, Trigger
from ebse_can.core.rules.budget import BudgetRule
from ebse_can.core.rules.paper import PaperRule

RULES: dict[str, type[Rule]] = {"paper": PaperRule, "budget": BudgetRule}

__all__ = ["RULES", "Rule", "Trigger"]
