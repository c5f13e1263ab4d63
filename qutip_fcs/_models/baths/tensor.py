"""The whole Liouvillian of a master equation, for the user. No statistic needs it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support import memory

from .generator import BathGenerator
from .model import BathModel
from .sector import LevelBlocks

# A dense tensor is held about three times while it is turned.
_BYTES_PER_ENTRY = 48.0


def stacked_matrix(model: BathModel) -> Any:
    """Return it for states that are stacked by columns, in the user's basis."""
    size, basis = model.dimension, model.basis
    levels = np.arange(size, dtype=np.int64)
    blocks = LevelBlocks(0 * levels, levels, basis)
    real = BathGenerator(model.form, blocks, model.jump_of).matrix()
    # Each real unknown stands for a Hermitian matrix, and those are orthogonal.
    upper, lower = blocks.second * size + blocks.first, blocks.first * size + blocks.second
    parts, ones = size + 2 * np.arange(len(upper)), np.ones(len(upper))
    rows = np.concatenate([levels * (size + 1), upper, lower, upper, lower])
    columns = np.concatenate([levels, parts, parts, parts + 1, parts + 1])
    values = np.concatenate([np.ones(size), ones, ones, 1j * ones, -1j * ones])
    spread = sp.csr_array((values, (rows, columns)), shape=real.shape)
    matrix = spread @ real @ sp.diags_array(1 / abs(spread).sum(axis=0)) @ spread.conj().T
    vectors = basis.vectors()
    if len(vectors.values) <= size * size**0.5:
        turn = sp.kron(vectors.sparse().conj(), vectors.sparse(), "csr")
        return turn @ matrix @ turn.conj().T
    memory.require(_BYTES_PER_ENTRY * float(size) ** 4, f"a dense Liouvillian of {size} levels")
    tensor, dense = matrix.toarray().reshape((size,) * 4), vectors.dense()
    for factor in (dense.conj(), dense, dense, dense.conj()):
        tensor = np.tensordot(tensor, factor, (0, 1))
    return tensor.reshape(size * size, -1)
