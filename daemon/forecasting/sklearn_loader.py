"""Loads scikit-learn when the first model is learnt, since it more than doubles the service's memory."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

_ONE_AT_A_TIME = threading.Lock()  # the limit on threads is the whole process's


@contextmanager
def learning() -> Iterator[None]:
    """Train with one thread and no argument checks, which on so little data take longer than the work."""
    with _ONE_AT_A_TIME, _loaded().limit(limits=1):
        from sklearn import config_context

        with config_context(assume_finite=True, skip_parameter_validation=True):
            yield


@cache
def _loaded() -> ThreadpoolController:
    """Import scikit-learn, and return the controller of its threads."""
    # scikit-learn imports pandas wherever it finds it, and works without. The service has no use for it.
    hides_pandas = "pandas" not in sys.modules
    if hides_pandas:
        sys.modules["pandas"] = None  # type: ignore[assignment]
    try:
        for module in ("sklearn.tree", "sklearn.linear_model"):
            import_module(module)
    finally:
        if hides_pandas:
            del sys.modules["pandas"]
    return ThreadpoolController()
