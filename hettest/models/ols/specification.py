"""What an OLS model is before it is fitted, which its results need too."""

from dataclasses import replace
from typing import Any

import numpy as np

from hettest._data.model_data import ModelData
from hettest._data.sampling import check_distinct_weights
from hettest.exceptions import InputError
from hettest.fits.least_squares import LeastSquaresFit
from hettest.fits.solve import solve
from hettest.models.base import Model


class Regression(Model):
    """The data of a linear regression, and their least-squares solution."""

    def _setup(self, data: ModelData, weights_text: str | None = None) -> None:
        check_distinct_weights(data.weights, data.sample_weights)
        super()._setup(data)
        solution = solve(self.data)
        assert isinstance(solution, LeastSquaresFit)
        if not solution.data.x.width:
            cause = " ".join(["The absorbed effects leave no coefficient.", *solution.notes])
            raise InputError(f"{cause} Add a regressor that varies within them, or absorb less.")
        self.data = solution.data
        if solution.notes:
            self.data = replace(self.data, notes=(*self.data.notes, *solution.notes))
        self._solution, self.weights_text = solution, weights_text

    @property
    def weights(self) -> np.ndarray | None:
        """The known inverse variances, if there are any."""
        return self.data.weights

    def _options(self) -> dict[str, Any]:
        return {"weights_text": self.weights_text} if self.weights_text else {}

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._state(),)
