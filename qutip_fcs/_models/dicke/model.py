"""A `piqs.Dicke` as a model."""

from typing import Any

from qutip_fcs._inputs.matrices import read
from qutip_fcs._models.liouvillian import LiouvillianModel


class DickeModel(LiouvillianModel):
    name = "a `piqs.Dicke`"

    @classmethod
    def of(cls, dicke: Any) -> "DickeModel":
        operand = read(dicke.liouvillian(), "system")
        return cls(operand.entries, dicke.nds, operand.space)
