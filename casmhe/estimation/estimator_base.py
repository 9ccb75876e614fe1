"""The public methods that `Estimator` and `Observer` have in common. Each hands its work to the `Engine`."""

import copy
import pickle
from typing import TYPE_CHECKING, Self

from casmhe.errors import InputError
from casmhe.estimation.engine import Engine
from casmhe.estimation.inspection import Inspector, Nlp
from casmhe.mhe.method import MAIN, SLOW

if TYPE_CHECKING:
    from pandas import DataFrame


class EstimatorBase:
    _engine: Engine

    @property
    def iterations(self) -> int:
        """How many iterations the last row's solve took, with any repair. For `parallel`, both halves count."""
        return self._engine.iterations

    def nlp(self) -> Nlp:
        """Return the nonlinear program (NLP) over the present window. For `parallel` it is the slow half's."""
        if self._engine.slow_process:
            raise InputError("the slow half's NLP is in another process; use concurrent=False")
        return self._engine.inspect(Inspector.nlp, SLOW if SLOW in self._engine.step.parts else MAIN)

    def window(self) -> "DataFrame":
        """Return the window at the latest solution, as a DataFrame with a row for each sample, oldest first.

        It has `time_s`, each variable, the other columns of a result that follow from those, and for each output its
        `_residual`: the reading less the model's value, or NaN if the reading was not used. For `parallel` it is the
        fast half's.
        """
        return self._engine.inspect(Inspector.window, MAIN)

    def covariance(self) -> "DataFrame":
        """Return the covariance of the newest estimate, as a DataFrame by variable both ways.

        A hard constraint does not narrow it. For `parallel` it is the fast half's.
        """
        return self._engine.inspect(Inspector.covariance, MAIN)

    def close(self) -> None:
        """Stop the process of a concurrent `parallel`. Other methods hold nothing that needs closing."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(vars(self)))  # a method or a model holds lambdas, which plain pickle refuses

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, memo: object = None) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update({name: copy.copy(value) for name, value in vars(self).items()})
        return clone

    __copy__ = __deepcopy__  # a copy goes its own way
