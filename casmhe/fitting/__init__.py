"""Fitting a cell to logs: first the SOC of each row, and then the circuit. Start reading at `fit.py`."""
