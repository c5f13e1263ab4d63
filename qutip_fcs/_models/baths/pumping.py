"""What the average over a period leaves out of a mean current, to first order in rate over drive.

The populations follow the rates a little within each period, and that can pump a current where the
averaged equation has none. Coherences are ignored, as this is only an estimate.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from qutip_fcs._support.arrays import Array

from .transitions import Transitions


class Pumping(NamedTuple):
    #: The current that the swing of the populations carries, and the size of its terms.
    current: float
    scale: float
    #: What the swing adds to the mean rate of change of each population.
    source: Array


def pumping(found: Transitions, amounts: Array, populations: Array, drive: float) -> Pumping:
    """`amounts` are what each transition adds to the count."""
    size = len(populations)
    keys = ((3 * found.couplings + found.fermions) * size + found.rows) * size + found.columns
    _, first, lines = np.unique(keys, return_index=True, return_inverse=True)
    rows, columns, lowest = found.rows[first], found.columns[first], found.harmonics[first]
    np.minimum.at(lowest, lines, found.harmonics)
    harmonics = found.harmonics - lowest[lines]
    samples = scipy.fft.next_fast_len(2 * int(harmonics.max()) + 1)

    def in_time(factors: Array | float) -> Array:
        series = np.zeros((len(first), samples), complex)
        series[lines, harmonics] = found.amplitudes * factors
        return np.asarray(scipy.fft.ifft(series, norm="forward"))

    def change(flows: Array) -> Array:
        total = np.zeros((size, samples))
        np.add.at(total, rows, flows)
        np.subtract.at(total, columns, flows)
        return total

    coupling = in_time(1.0).conj()
    rates, counted = ((in_time(found.spectra * x) * coupling).real for x in (1.0, amounts))
    numbers = scipy.fft.fftfreq(samples, 1 / samples)
    integral = np.divide(-1j / drive, numbers, out=np.zeros(samples, complex), where=numbers != 0)
    flows = rates * populations[columns, None]
    swing = scipy.fft.ifft(scipy.fft.fft(change(flows)) * integral).real[columns]
    scale = (abs(counted) * populations[columns, None]).sum() / samples
    return Pumping(
        float((counted * swing).sum() / samples),
        float(scale * found.escape_rates(size).max() / drive),
        change(rates * swing).mean(axis=1),
    )
