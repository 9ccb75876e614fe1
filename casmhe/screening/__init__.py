"""Screening decides what to believe of a row, before any estimator sees it. Start reading at `screen.py`.

Each check keeps a small record from row to row, and sees no later row.
"""
