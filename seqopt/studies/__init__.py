"""Many designs or solves at once: `compare`, `sweep` and the paper. Prints nothing."""
