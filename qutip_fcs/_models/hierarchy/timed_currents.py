"""Refuses the currents of a hierarchy whose counting terms are not known at finite times."""

from collections.abc import Sequence

from qutip_fcs._models.kind_in_time import Timed
from qutip_fcs._support.errors import ModelError


def check_for_cumulants(groups: Sequence[Timed], order: int) -> None:
    """A mean is linear in the weights, so it takes any."""
    if order == 1:
        return
    exchanges = [(group.exchange, weights[0]) for group, weights in groups if group.exchange]
    if any(exchange.is_energy and weight.signals for exchange, weight in exchanges):
        raise ModelError(
            "`order` must be 1 for the energy or heat of a bath with a weight that depends on "
            f"time, got {order}. Its counting field shifts the bath's time, and the shift is known "
            "only if it is constant."
        )
    baths = [bath for exchange, _ in exchanges if not exchange.is_energy for bath in exchange.baths]
    if len(set(baths)) < len(baths):
        raise ModelError(
            "`current` must give the particles of a bath one weight if that depends on time, got "
            "several. Pass their sum as one function. Heat counts -μ times the particles, so write "
            "it as `[Current.energy(tag), (Current.particles(tag), function)]`."
        )


def check_for_distribution(groups: Sequence[Timed]) -> None:
    for group, weights in groups:
        if group.exchange and group.exchange.is_energy:
            raise ModelError(
                "A distribution of a hierarchy must be that of particles or jumps, got the energy "
                "or heat of a bath. A sum of exponentials gives only its first two cumulants: use "
                "`transient_cumulants`."
            )
        if group.exchange and any(weight.signals for weight in weights):
            raise ModelError(
                "The weight of a bath's particles must be a number for a distribution, got a "
                "function of time. They are measured at the start and at the end, so a sum with "
                "changing weights has no probabilities. `transient_cumulants` gives its "
                "symmetrised cumulants."
            )
