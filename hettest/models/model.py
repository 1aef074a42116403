"""What every model has in common before it is fitted."""

from typing import Any, TypeVar

import numpy as np

from hettest._data import build, model_data
from hettest._data.build import Missing
from hettest._data.model_data import ModelData
from hettest._linalg.rank import keeps_single_precision
from hettest._storable import Storable
from hettest.exceptions import InputError
from hettest.models.habits import OF_MODELS, Habits

M = TypeVar("M", bound="Model")


class Model(Habits, Storable):
    """Checked data and the options that define a model. Subclasses add ``fit``.

    Both entries end in `_setup`, which is also how a saved model comes back. A subclass with
    options takes them there as keywords and returns them from `_options`. `Habits` adds
    ``subset`` and ``eval_env`` to its ``from_formula``.
    """

    data: ModelData
    _ways_out = OF_MODELS

    def __init__(self, endog: Any, exog: Any, *, missing: Missing = "raise") -> None:
        self._setup(build.from_arrays(endog, exog, missing=missing))

    @classmethod
    def from_formula(cls: type[M], formula: str, data: Any, *, missing: Missing = "drop") -> M:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(g)"``. Put an awkward column name in backticks or in ``Q()``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        """
        return cls._from_data(build.from_formula(formula, data, missing=missing))

    @classmethod
    def _from_data(cls: type[M], data: ModelData, **options: Any) -> M:
        model = cls.__new__(cls)
        model._setup(data, **options)
        return model

    def _with(self: M, data: ModelData) -> M:
        """The same model on `data`, which declare more about the same rows."""
        return self if data is self.data else self._from_data(data, **self._options())

    def _setup(self, data: ModelData) -> None:
        data = model_data.checked_regression(data)
        if not data.x.width:
            raise InputError("exog has no columns: the model needs a regressor or an intercept.")
        self.data = data

    def _options(self) -> dict[str, Any]:
        return {}

    def _state(self) -> dict[str, Any]:
        return {"data": self.data, **self._options()}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Any:
        token = keeps_single_precision.set(True)
        try:
            return cls._from_data(**state)
        finally:
            keeps_single_precision.reset(token)

    @property
    def formula(self) -> str | None:
        """The formula, unless the model was given arrays."""
        return self.data.formula

    @property
    def endog(self) -> np.ndarray:
        """The response on the complete rows."""
        return self.data.y

    @property
    def exog(self) -> np.ndarray:
        """The regressors on the complete rows."""
        return self.data.x.values

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self.data.y_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self.data.x.names)

    def __repr__(self) -> str:
        subject = self.data.formula or self.endog_names
        return f"<{type(self).__name__}: {subject}, {len(self.endog):,} rows>"
