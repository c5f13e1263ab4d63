"""Rescales a current to fit its model, for a statistic in which the overall rate cancels."""

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.span import SLACK

from .protocol import Model

# An amplitude this close to 1 fits already, and is left alone so that it still equals the model's
# own operator. Its square is then well within `SLACK`.
_FITS = SLACK / 4


def fitted(model: Model, channels: list[Channel]) -> list[Channel]:
    """Multiply all rates by the one factor with which they just fit into the model."""
    if any(channel.process for channel in channels):
        return channels
    # A gain term is quadratic in the amplitude, and an operator is linear.
    pairs = [(channel, 2 if model.is_gain(channel.operand) else 1) for channel in channels]

    def divided(amplitude: float) -> list[Channel]:
        return [
            c._replace(operand=c.operand._replace(entries=c.operand.entries.scaled(amplitude**-p)))
            for c, p in pairs
        ]

    # The share is found at unit size, where no square overflows or passes for rounding.
    unit = max(c.operand.entries.largest() ** (1 / p) for c, p in pairs) or 1.0
    amplitude = unit * model.largest_share(divided(unit)) ** 0.5
    return channels if not amplitude or abs(amplitude - 1) < _FITS else divided(amplitude)
