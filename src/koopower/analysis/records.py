"""The answers that a result holds beyond its modes. Nothing here imports torch."""

from dataclasses import dataclass, field

from koopower.model.sets import SetKind

OWN_FORECAST = "koopower"
BASELINES = ("persistence", "mean", "linear DMD")


@dataclass(frozen=True)
class Basins:
    """Basins or metastable sets: the share of the states in each, and the mean stay in it."""

    kind: SetKind
    count: int
    shares: list[float]
    residence_times: list[float | None]


@dataclass(frozen=True)
class Stability:
    """On what share of so many held-out ``states`` the Lyapunov-like function of ``modes`` decreases."""

    modes: list[int]
    decreasing_share: float
    states: int


@dataclass(frozen=True)
class ForecastScores:
    """For each method, its root-mean-square error at each number of ``steps`` ahead."""

    steps: list[int] = field(default_factory=list)
    errors: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in (OWN_FORECAST, *BASELINES)})
    not_better_than: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ImpliedTimescales:
    """The timescale of each mode but the constant, as measured over the time ``lag``; None where noise hides it."""

    lag: float
    timescales: list[float | None]


@dataclass(frozen=True)
class Pseudospectrum:
    """``residual[i][j]`` is the least held-out residual at the eigenvalue ``real[j]`` + i ``imag[i]``."""

    real: list[float]
    imag: list[float]
    residual: list[list[float]]


@dataclass(frozen=True)
class Answers:
    """Each is None or empty where the modes do not give it. ``gap`` says how ``m=auto`` chose."""

    gap: str | None
    basins: Basins | None
    oscillations: list[int]
    stability: Stability | None
    forecast: ForecastScores
    implied_timescales: list[ImpliedTimescales]
    pseudospectrum: Pseudospectrum | None
