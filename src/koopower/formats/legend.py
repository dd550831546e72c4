"""What a file says of a field: its coordinates, and the quantities that it holds."""

from dataclasses import dataclass, field

import numpy as np

from koopower.phrases import listed


@dataclass(frozen=True)
class Variable:
    """A name and a unit. A coordinate also has its ``values``, if the file gives them."""

    name: str
    unit: str = ""
    values: list[float] = field(default_factory=list)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


@dataclass(frozen=True)
class Legend:
    """With several ``quantities``, the first axis of the field runs over those, and ``axes`` are the others."""

    quantities: list[Variable]
    axes: list[Variable]

    def difference(self, other: "Legend") -> str | None:
        """Return words on the first thing that another field has otherwise, if there is one."""
        for own, others in ((self.quantities, other.quantities), (self.axes, other.axes)):
            if [one.name for one in own] != [one.name for one in others]:
                return f"{listed(one.name for one in others)} in place of {listed(one.name for one in own)}"
        for axis, twin in zip(self.axes, other.axes, strict=True):
            if (
                axis.values
                and twin.values
                and not np.allclose(axis.values, twin.values, atol=1e-4 * np.ptp(axis.values))
            ):
                return f"other values of {axis.name}, or another order of them"
        return None
