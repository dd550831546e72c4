"""The one palette. Its colours are Okabe and Ito's, which stay distinct under the common kinds of colour blindness."""

from enum import StrEnum

BLUE, ORANGE, GREEN, VERMILION = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, YELLOW = "#cc79a7", "#56b4e9", "#f0e442"
INK, GREY, PALE, WHITE = "#1d2329", "#7d8791", "#c4cad1", "#ffffff"
SERIES = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, GREY)
OUTLYING = 0.998  # the quantile of the values at which a ramp ends


class Ramp(StrEnum):
    """The colours of values with a sign, of sizes, and of residuals, by their names in matplotlib."""

    SIGNED = "RdBu_r"
    SIZE = "viridis"
    RESIDUAL = "Blues_r"


def series_colour(number: int) -> str:
    return SERIES[number % len(SERIES)]


def set_colour(label: int) -> str:
    """Sets are painted as areas, so the lighter colours come first."""
    colours = (SKY, ORANGE, GREEN, PURPLE, YELLOW, BLUE, VERMILION, GREY)
    return colours[label % len(colours)]
