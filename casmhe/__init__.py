"""Battery state of charge and circuit parameters by moving-horizon estimation.

Start with `fit`, which makes a `Cell` from logs, and `estimate`, which runs a method over a log. `Estimator` takes live
rows, and `health` says how worn a battery is. Positive current discharges, and state of charge (SOC) is a fraction from
0 to 1.
"""

import lazy_loader

__version__ = "0.14.0"

# __init__.pyi lists the public names. Each loads at its first use, so that the command line starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
