"""What to believe of a row, before any estimator sees it. `screen.py` is the place to start reading.

Each watcher keeps a small record from row to row, and sees no later row.
"""
