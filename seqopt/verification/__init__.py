"""A second opinion on a test's figures, which shares no discretisation with the first.

In go a `Procedure` and the figures claimed for it. Out comes a line that says what was verified,
or an `AccuracyError`. `laws` bounds the figures from the law of one step, which `steps` tabulates.
`runs` simulates, at the `prices` of each process. `verdict` compares both with the claim.
"""

from seqopt.verification.verdict import Claim, verify_design, verify_evaluation

__all__ = ["Claim", "verify_design", "verify_evaluation"]
