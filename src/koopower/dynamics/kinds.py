"""The kinds of attractor. Nothing here imports torch."""

from enum import StrEnum


class AttractorKind(StrEnum):
    """What an attractor is. Each member equals its lower-case name as a string.

    Attributes
    ----------
    POINT : str
        A state that the step leaves where it is.
    CYCLE : str
        A closed curve, or a few states that follow each other in turn.
    TORUS : str
        Motion with several frequencies, which never repeats.
    CHAOS : str
        A set on which neighbouring orbits draw apart.
    ESCAPE : str
        Orbits leave the range of the data for good.

    Examples
    --------
    >>> [attractor.kind == "point" for attractor in switch.attractors]
    [True, True]
    """

    POINT = "point"
    CYCLE = "cycle"
    TORUS = "torus"
    CHAOS = "chaos"
    ESCAPE = "escape"
