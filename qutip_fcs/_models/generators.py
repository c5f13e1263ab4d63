"""A model's equation of motion on one sector."""

from typing import NamedTuple

from .sector.generator import SectorGenerator


class Generators(NamedTuple):
    """dx/dt = `constant` x."""

    constant: SectorGenerator
