"""The test that runs on data, and its files. Never imports Pyomo."""
