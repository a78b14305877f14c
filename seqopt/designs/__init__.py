"""The main job, as one pipeline: pose, solve, calibrate, round, verify; and bound on request.

In: hypotheses and targets. Out: a `Design`. Start with `pipeline.design`.
"""
