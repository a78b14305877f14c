"""Evaluation, simulation, fixed samples and a plan's table. Knows no solver."""
