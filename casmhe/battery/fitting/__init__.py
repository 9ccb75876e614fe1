"""Fit a cell to logs whose SOC is known."""
