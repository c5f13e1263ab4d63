"""Fits a current to its model, for a statistic in which the overall rate cancels."""

import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.containment import Detected, is_superoperator, largest_ratio
from qutip_fcs._inputs.jumps.span import SLACK
from qutip_fcs._inputs.matrices import check_space

from .lindblad.model import LindbladModel
from .liouvillian import LiouvillianModel
from .protocol import Model
from .rates import RateModel


def _largest_share(model: Model, channels: list[Channel]) -> float:
    """Return the largest factor by which the counted rates exceed the model's; 0 for none."""
    if isinstance(model, LindbladModel):
        return Detected(channels, model.c_ops, model.space).largest_share()
    if isinstance(model, LiouvillianModel):
        return model.largest_share(channels)
    assert isinstance(model, RateModel)
    for channel in channels:
        check_space(channel.operand, model.dimension, None, "W")
    counted = sp.csr_array(sum(channel.operand.entries.sparse() for channel in channels))
    return largest_ratio(counted, model.rates.sparse())


def fitted(model: Model, channels: list[Channel]) -> list[Channel]:
    """Multiply all rates by the one factor with which they just fit into the model."""
    powers = [
        2
        if isinstance(model, RateModel) or is_superoperator(c.operand, model.dimension, model.space)
        else 1
        for c in channels
    ]
    pairs = list(zip(channels, powers, strict=True))

    def divided(amplitude: float) -> list[Channel]:
        return [
            c._replace(operand=c.operand._replace(entries=c.operand.entries.scaled(amplitude**-p)))
            for c, p in pairs
        ]

    # The share is found at unit size, where no square overflows or passes for rounding.
    unit = max(c.operand.entries.largest() ** (1 / p) for c, p in pairs) or 1.0
    amplitude = unit * _largest_share(model, divided(unit)) ** 0.5
    return channels if not amplitude or abs(amplitude - 1) < SLACK / 4 else divided(amplitude)
