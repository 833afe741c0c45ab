"""Trigger rules: what an agent sends and when, and what every agent does with it.

A new rule is a `Rule` and a `Trigger` in a file here, an entry in `RULES`, and its name in the
network file's `TriggerTable`. Delivery, time, membership and resets need not know of it.
"""

from ebse_can.core.estimation.rules.base import Rule, Trigger
from ebse_can.core.estimation.rules.budget import BudgetRule
from ebse_can.core.estimation.rules.paper import PaperRule
from ebse_can.core.estimation.rules.sparse import SparseRule
from ebse_can.core.estimation.rules.split import split_budgets
from ebse_can.network.model import Network

RULES: dict[str, type[Rule]] = {"paper": PaperRule, "budget": BudgetRule}


def rule_of(network: Network) -> type[Rule]:
    return SparseRule if network.file.bus.overbook else RULES[network.file.trigger.rule]


__all__ = ["Rule", "Trigger", "rule_of", "split_budgets"]
