"""Logs in; results, cells and states out."""
