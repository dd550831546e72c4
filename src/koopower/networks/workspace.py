"""Memory that the steps of a fit reuse."""

from torch import Tensor


class Workspace:
    """Gradients and scratch memory. Reusing the latter avoids page faults, which cost half a step.

    The gradients are views of ``message``, whose last two entries are free for the caller.
    """

    def __init__(self, weights: list[Tensor]) -> None:
        sizes = [layer.numel() for layer in weights]
        self.message = weights[0].new_zeros(sum(sizes) + 2)
        parts = self.message[:-2].split(sizes)
        self.gradients = {layer: part.view_as(layer) for layer, part in zip(weights, parts, strict=True)}
        self._scratch: dict[tuple[object, ...], Tensor] = {}

    def scratch(self, name: object, *shape: int) -> Tensor:
        """Return the tensor of this name and shape, which holds ones until it is written to."""
        key = (name, *shape)
        if key not in self._scratch:
            self._scratch[key] = self.message.new_ones(shape)
        return self._scratch[key]
