"""What a file says of a field: its coordinates, and the quantities that it holds."""

from dataclasses import dataclass, field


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
