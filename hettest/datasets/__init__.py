"""Two small, classic data sets whose spread grows with the regressor."""

from importlib.resources import files

import pandas as pd

from hettest._data.checks import check_choice

__all__ = ["NAMES", "credit", "load"]

_CREDITS = {
    "engel": (
        "Income and food expenditure of 235 Belgian working-class households, from Engel (1857) "
        "as used by Koenker and Bassett (1982). In the public domain; the copy is statsmodels'."
    ),
    "cars": (
        "Speed (mph) and stopping distance (ft) of 50 cars, from Ezekiel (1930), "
        "Methods of Correlation Analysis."
    ),
}
NAMES = tuple(_CREDITS)


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a data set.

    Parameters
    ----------
    name : {"engel", "cars"}
        ``"engel"`` has the ``income`` and ``foodexp`` of 235 Belgian households (Engel, 1857;
        Koenker and Bassett, 1982). ``"cars"`` has the ``speed`` and stopping ``dist`` of 50 cars
        (Ezekiel, 1930).

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import hettest as ht
    >>> ht.datasets.load("engel").shape
    (235, 2)
    """
    check_choice("name", name, NAMES)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def credit(name: str) -> str:
    """Say what a data set holds and whom to cite for it."""
    return _CREDITS[check_choice("name", name, NAMES)]
