"""All the cases, and the public names that they must cover."""

from collections.abc import Iterable

import greedy_ops
from bench.sweep import drop_ins, learning, nets, operators, ops, solvers
from bench.sweep.case import Case

CASES = [case for module in (ops, solvers, operators, nets, learning, drop_ins) for case in module.cases()]

_MODULES = ("nn", "operators", "sklearn")
_UNTIMED = {"Result", "Status", "use_backend", "operators.dot_test"}
"""Records, a switch and a diagnostic."""


def names_without_a_case(cases: Iterable[Case]) -> list[str]:
    public = [f"{module}.{name}" for module in _MODULES for name in getattr(greedy_ops, module).__all__]
    return sorted({*greedy_ops.__all__, *public} - _UNTIMED - {case.name for case in cases})
