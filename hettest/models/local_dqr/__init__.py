"""A variance function of any shape, by local linear DQR (Xiong and Tian 2014)."""

from hettest.models.local_dqr.model import LocalLinearDQR
from hettest.models.local_dqr.results import LocalLinearDQRResults

__all__ = ["LocalLinearDQR", "LocalLinearDQRResults"]
