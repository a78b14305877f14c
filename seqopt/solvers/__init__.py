"""One file per back end, the runner, and what the duals say."""
