"""Evaluation, simulation and calibration of tests. Knows no solver."""
