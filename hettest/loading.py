"""A saved file back to its Results class."""

import importlib
import pkgutil
from dataclasses import replace
from typing import Any

from hettest import diagnosis, models
from hettest._data.allowed import first_forbidden
from hettest._data.formula import Recipe, caller_namespace
from hettest.exceptions import InputError
from hettest.models.base import Results
from hettest.output import storage
from hettest.output.atomic import PathLike


def load(path: PathLike, *, trusted: bool = False) -> Any:
    """Open a file that ``results.save(path)`` wrote.

    The file holds data alone, but ``predict`` runs its formula. So a formula may use only
    arithmetic, patsy's functions and numpy's mathematical ones, unless the file is trusted.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool
        Let the formula call anything. Functions of your own are looked up where you call `load`.

    Returns
    -------
    Results or Diagnosis
        An object of the class that was saved.
    """
    for module in pkgutil.iter_modules(models.__path__):  # Importing a class registers it.
        importlib.import_module(f"{models.__name__}.{module.name}")
    namespace = caller_namespace()

    def admit(stored: storage.Storable) -> storage.Storable:
        if not isinstance(stored, Recipe):
            return stored
        if trusted is True:
            for name in set(stored.omitted) - set(namespace):
                raise InputError(f"The formula in {path} uses {name!r}: define it before loading.")
            own = {name: namespace[name] for name in stored.omitted}
            return replace(stored, values=stored.values | own, omitted=())
        lagged = stored.lags.variables if stored.lags else ()
        piece = first_forbidden(stored.codes, {*stored.columns, *stored.values, *lagged})
        piece = piece or next(iter(stored.omitted), None)
        if piece is not None:
            raise InputError(
                f"The formula in {path} uses {piece!r}, which is not on the allow-list. If you "
                "trust the file, pass trusted=True, with your own functions defined."
            )
        return stored

    results = storage.read(path, admit)
    if not isinstance(results, Results | diagnosis.Diagnosis):
        raise InputError(f"{path} holds no fitted model.")
    return results
