"""A constrained least-squares problem and its solvers, all as CasADi graphs."""
