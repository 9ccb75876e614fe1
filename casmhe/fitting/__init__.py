"""Fit a cell to logs: find the SOC of each row, and then the circuit. `fit.py` is the place to start reading."""
