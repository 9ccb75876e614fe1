"""The cell: its curves, its equivalent circuit, simulation and fitting."""
