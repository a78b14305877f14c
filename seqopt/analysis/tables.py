"""`Test.table`, for any number of hypotheses."""

from typing import Any

from seqopt.analysis.plan import Plan, plan_of
from seqopt.analysis.selection_plan import selection_plan
from seqopt.runtime.selection import Selection

__all__ = ["Plan", "table_of"]


def table_of(drawn: Any, last: Any) -> Plan:
    return (selection_plan if isinstance(drawn, Selection) else plan_of)(drawn, last)
