"""Programs as CasADi graphs: records, logic, kernels, branches and loops; and how they are compiled and run."""
