"""Choose between the compiler and the interpreter for a log, by which would be done with it sooner."""

from contextlib import AbstractContextManager

from casmhe.cell.measured_log import Log
from casmhe.graph.compiling import cache_only
from casmhe.mhe.method import Method, Mhe, parts_of
from casmhe.pack.layout import cell_columns

SHORT_ROWS, SHORT_HEAVY_ROWS = 30_000, 10_000  # interpreting so many rows takes about as long as compiling


def compiling_if_worthwhile(
    rows: int, like: Log, method: Method, hindsight: bool, limits: object
) -> AbstractContextManager[None]:
    """Keep the compiler from starting for a log of so many `rows`, if the interpreter would be done with it sooner."""
    heavy = hindsight or limits or cell_columns(like)
    parts = parts_of(method).values()
    names_rti = any(isinstance(part, Mhe) and part.solver == "rti" and part.solver_is_named for part in parts)
    return cache_only(rows < (SHORT_HEAVY_ROWS if heavy else SHORT_ROWS) and not names_rti)
