"""Linear quantile regression (Koenker and Bassett 1978)."""

from hettest.models.quantreg.model import QuantReg
from hettest.models.quantreg.results import QuantRegMultiResults, QuantRegResults

__all__ = ["QuantReg", "QuantRegMultiResults", "QuantRegResults"]
