"""The figures that a run can have: their names, captions and files. Nothing here imports matplotlib."""

from pathlib import Path

# What the system does, in the order of the page.
PICTURES = {
    "spatial_modes": (
        "The shapes of the modes that carry most of the variance, in the units of the data. "
        "Each has its root-mean-square strength over the recording."
    ),
    "basins": (
        "The set that the model gives each state. Grey marks the uncertain band between the sets, "
        "and where there are no data the map is blank."
    ),
    "free_run": "A typical forecast from a held-out start. The model is given no state after time 0.",
    "eigenfunctions": "The leading eigenfunctions. One step of the dynamics multiplies each by its eigenvalue.",
    "animation": "Each oscillation over one of its own periods, without its decay.",
    "amplitudes": "Where each oscillation is strong.",
    "free_energy": "The free energy, −ln of the density, is low where the system stays. Each set has its number.",
    "rates": "Each set with its population, and the rates of the main jumps between them.",
    "shares": "The part of the variance that each mode carries, against its frequency.",
    "eigenvalues": "Modes on the circle persist, those inside it decay, and those off the real axis oscillate.",
    "dependences": "How much of each mode a function of one column alone explains.",
    "over_time": "The leading eigenfunctions along a stretch of the data.",
}
# How far to trust that.
DIAGNOSTICS = {
    "forecast": (
        "The root-mean-square error of forecasts, with each column in units of its own spread. "
        "Persistence repeats the last row, and DMD is the linear model of least squares."
    ),
    "timescales": (
        "A true mode has the same timescale at every lag, which is the model's dotted line. "
        "Decays in the grey area are too quick for the lag to measure."
    ),
    "pseudospectrum": (
        "A small dark spot is an isolated eigenvalue. In a wide dark region, many values fit one step as well. "
        "Delays and noise widen it even around a true mode, so the verdicts do not rest on it."
    ),
    "equation": "Held-out pairs lie on the line if an eigenfunction is exact. Noise scatters them about it.",
    "chapman_kolmogorov": "The Chapman–Kolmogorov test: if the rates are right, the line lies within the interval.",
    "convergence": (
        "These are all the modes that were trained, also those that m=auto dropped, which need not settle. The modes "
        "of the best iterate are then chosen and measured again, so those in the table can differ from these."
    ),
}


def figure_path(folder: Path, name: str) -> Path:
    return folder / "figures" / f"{name}.{'gif' if name == 'animation' else 'png'}"


FIGURE_FILES = tuple(figure_path(Path(), name).as_posix() for name in PICTURES | DIAGNOSTICS)
