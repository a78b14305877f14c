"""Constrained optimal stopping on a finite chain. Knows no statistics.

In: a `StoppingProblem`, whose moves are `TransitionOperator`s, and a target for each constraint.
Out: what a policy achieves (`PolicyValue`), the best policy for given multipliers
(`optimal_policy`), and the multipliers at which the targets are met (`solve`).
"""

from seqopt.stopping.convolution import Convolution
from seqopt.stopping.linear import EndlessError
from seqopt.stopping.multipliers import Mixture, generate_columns
from seqopt.stopping.named import NamedProblem
from seqopt.stopping.operators import Matrix, TransitionOperator
from seqopt.stopping.policy import PolicyValue, deterministic, least_costs, optimal_policy
from seqopt.stopping.problem import StoppingProblem
from seqopt.stopping.solver import Optimum, solve
from seqopt.stopping.stages import Prefixed, Stages

__all__ = [
    "Convolution",
    "EndlessError",
    "Matrix",
    "Mixture",
    "NamedProblem",
    "Optimum",
    "PolicyValue",
    "Prefixed",
    "Stages",
    "StoppingProblem",
    "TransitionOperator",
    "deterministic",
    "generate_columns",
    "least_costs",
    "optimal_policy",
    "solve",
]
