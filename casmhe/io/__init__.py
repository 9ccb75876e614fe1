"""Logs in; results, cells and checkpoints out."""
