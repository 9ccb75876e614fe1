"""Moving-horizon estimation for any CasADi model. Nothing here knows of batteries, or of faults in the data.

`moving_horizon.py` has one step, and is the place to start reading.
"""
