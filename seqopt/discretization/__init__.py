"""From a model to a `StoppingProblem`.

In: hypotheses, and the range of the LLR that a test may use (`Span`).
Out: a `StateSpace` at a given `Resolution`, which holds the problem and turns a decision rule into
a policy; `ThresholdReader`, which turns costs back into a rule; and the LP's `Kernel`.
"""
