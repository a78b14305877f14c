"""Design, comparison and sweeps: the stages tied together. Prints nothing."""
