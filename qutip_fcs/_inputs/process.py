"""What a current counts by name, where the model has no matrix for the user to pass."""

from dataclasses import dataclass
from typing import Any, Literal

PiqsProcess = Literal["emission", "pumping", "dephasing"]


@dataclass(frozen=True, eq=False)
class Process:
    """An exchange with a bath, or the local jumps of a `piqs.Dicke`. Pickled currents hold it."""

    #: The method of `Current` that made it: "particles", "energy", "heat" or "piqs".
    quantity: str
    #: The tag of a bath or a list of tags, or the name of the local jumps.
    label: Any

    def __repr__(self) -> str:
        return f"Current.{self.quantity}({self.label!r})"

    @property
    def needs(self) -> str:
        """The kind of model that has it, for a message."""
        return (
            "a `piqs.Dicke`" if self.quantity == "piqs" else "a `MasterEquation` or a `HEOMSolver`"
        )
