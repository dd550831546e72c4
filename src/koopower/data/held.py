"""Columns that are held at one level after another, as an input is that nobody declared."""

import numpy as np

from koopower.data.pairs import Pairs

SAMPLE = 2000
HELD, MOVING = 0.8, 0.2  # the shares of the steps in which a column keeps its very value
MOST_COLUMNS = 32  # among more, some are switches or flags


def note_on_held_columns(pairs: Pairs, names: list[str], kept: list[int]) -> list[str]:
    """Point out the first such column, if another moves all the time. In a jump process they are all held."""
    if pairs.input_rows or not pairs.shift or len(kept) > MOST_COLUMNS:
        return []
    states, successors = (side[:, -pairs.columns :][:, kept] for side in pairs.shifted(1).sample(SAMPLE))
    unchanged = np.mean(states == successors, axis=0)
    held = (unchanged >= HELD) & (unchanged < 1)  # one that is never seen to step marks a rare event
    if not held.any() or unchanged.min() > MOVING:
        return []
    name = names[kept[int(held.argmax())]]
    setting = f"system.inputs={name}" if name.isidentifier() else "system.inputs"
    return [f"Column {name!r} moves in rare steps, like an input. If it is applied to the system, set {setting}."]
