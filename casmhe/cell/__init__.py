"""The cell: its parameters, its equivalent circuit, the two models that estimators see, and simulation."""
