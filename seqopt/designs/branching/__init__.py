"""The shortest deterministic two-threshold test on a finite acyclic chain. Knows only arrays."""
