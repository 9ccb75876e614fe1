"""Trace each estimator once in a process, and not once in each test: that takes seconds, and most runs much less."""

import os
import warnings
from functools import partial

import cloudpickle

from casmhe.estimation import engine, pack_estimator, step
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import Step
from casmhe.graph import compiling, runner
from casmhe.graph.settings import traced_for
from casmhe.graph.tracing import marks_loops

_built = {}


def _by_value(*arguments):
    """Lambdas count by their code and what they close over."""
    return cloudpickle.dumps(arguments)


def _by_step(*arguments):
    """A step stands for the cell and the method. These hold runners, which depend on the compiler too."""
    steps = (each for each in arguments if isinstance(each, Step | ParallelStep | StringStep))
    return *map(id, steps), *filter(lambda each: isinstance(each, int), arguments), *_compiler()


def _by_model(body, constants):
    """The kernels of a step, for screening and for the report, depend on the cell or the model alone."""
    if isinstance(body, partial):
        return body.func, body.args[0].judges, id(constants)
    return body.__func__, *body.__self__.columns, id(constants)


def _compiler():
    return os.environ.get("CC"), os.environ.get("CASMHE_CACHE"), compiling.cache_only.get(), *compiling.FLAGS


SHARED = [
    (step, "build_system", _by_value),
    (step, "kernel", _by_model),
    (engine, "build_step", _by_value),
    (engine, "StringStep", _by_step),
    (engine, "Inspector", _by_step),
    (engine, "Hindsight", _by_step),
    (pack_estimator, "LimitStep", _by_step),
    (runner, "source_of", id),
]


def _once(build, key_of):
    def shared(*arguments):
        key = build, traced_for.get(), marks_loops.get(), key_of(*arguments)
        if key not in _built:
            with warnings.catch_warnings(record=True, action="always") as said:
                # With the arguments, so that no other object takes their ids.
                _built[key] = build(*arguments), said, arguments
        result, said, _ = _built[key]
        for each in said:
            warnings.warn(each.message, stacklevel=2)
        return result

    return shared


def share_traced_code(patch):
    for module, name, key_of in SHARED:
        patch.setattr(module, name, _once(getattr(module, name), key_of))
