"""A short log is done on CasADi's interpreter before a compiler would be. The results are the same."""

from contextlib import AbstractContextManager

from casmhe.cell.log import Log
from casmhe.graph.compiling import cache_only
from casmhe.mhe.method import Method, Mhe, Parallel
from casmhe.pack.layout import cell_columns

# Interpreting so many rows takes about as long as compiling.
SHORT_ROWS, SHORT_HEAVY_ROWS = 30_000, 10_000


def compiling_if_worthwhile(
    rows: int, like: Log, method: Method, hindsight: bool, limits: object
) -> AbstractContextManager[None]:
    """Make and run an estimator within this, for a whole log of so many `rows` with the columns of `like`."""
    heavy = hindsight or limits or cell_columns(like)
    halves = (method.slow, method.fast) if isinstance(method, Parallel) else (method,)
    names_rti = any(isinstance(half, Mhe) and half.solver == "rti" and half.solver_is_named for half in halves)
    return cache_only(rows < (SHORT_HEAVY_ROWS if heavy else SHORT_ROWS) and not names_rti)
