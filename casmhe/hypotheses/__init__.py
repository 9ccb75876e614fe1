"""Rival explanations of a cell's readings, which check an estimate that can follow only one."""
