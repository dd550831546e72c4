"""The answers that a result holds beyond its modes. Nothing here imports torch."""

from dataclasses import dataclass, field

from numpy import ndarray

from koopower.answers.sets import SetKind
from koopower.dynamics.kinds import AttractorKind
from koopower.forecast.scores import ForecastScores


@dataclass(frozen=True, eq=False)
class Attractor:
    """A set on which orbits end. A model's ``attractors`` has one for each label of ``basins``.

    Attributes
    ----------
    kind : AttractorKind
        "point", "cycle", "torus", "chaos" or "escape".
    states : ndarray of shape (n, d)
        States on it: the point, those of a cycle in their order, or a sample. Escape has none.
    period : float or None
        That of a cycle, in the model's ``time_unit``.
    multipliers : list of complex, or None
        The factors by which small deviations change, the largest first: in one ``step`` at a point, and in one
        period on a cycle. The first of a closed curve is the 1 along it. Directions that the data never take have none.
    share : float
        The part of the drawn or recorded states that end on it.
    share_interval : (float, float)
        The 90% interval of that.
    least_shock : float or None
        The length of the shortest jump from it into another basin that was found, in the units of the data. It is None
        for escape, for a lone attractor, and for a state with delays or principal components.
    confirmed : bool or None
        Whether the simulator stays on it too, or None if none was asked.

    Examples
    --------
    >>> low, high = switch.attractors
    >>> print(high.kind, high.states.round(2), f"{high.share:.1f}", f"{high.least_shock:.1f}")
    point [[1.]] 0.5 1.0
    """

    kind: AttractorKind
    states: ndarray
    period: float | None
    multipliers: list[complex] | None
    share: float
    share_interval: tuple[float, float]
    least_shock: float | None
    confirmed: bool | None = None


@dataclass(frozen=True)
class Verified:
    """Of so many fresh ``states``, which took so many ``calls`` to follow to their end, the model has some ``wrong``.

    With a confidence of 95%, it labels a share of at most ``most_wrong`` of all states wrongly.
    """

    states: int
    wrong: int
    calls: int
    most_wrong: float


@dataclass(frozen=True)
class Retention:
    """How held-out states keep their label: the shares that do for one step, and all along paths of ``path_steps``.

    Ready-made pairs have no paths. The ``uncertain_share`` of the states have no membership of ``sure_membership``,
    and ``kept_when_sure`` is the share of the others that keep their label as far as they are followed.
    """

    states: int
    kept_one_step: float
    path_steps: int
    kept_along_paths: float | None
    sure_membership: float
    uncertain_share: float
    kept_when_sure: float | None

    @property
    def kept(self) -> float:
        """The share that keep their label as far as they are followed."""
        return self.kept_one_step if self.kept_along_paths is None else self.kept_along_paths


@dataclass(frozen=True)
class Basins:
    """Basins or metastable sets: the share of the states in each, and the mean stay in it.

    ``model.kinetics.Kinetics`` explains the rates, which a simulator without noise lacks. A passage time is None where
    it is infinite.
    """

    kind: SetKind
    count: int
    shares: list[float]
    residence_times: list[float | None]
    least_residence_times: list[float | None] = field(default_factory=list)
    populations: list[float] | None = None
    rates: list[list[float]] = field(default_factory=list)
    passage_times: list[list[float | None]] = field(default_factory=list)
    held_out: Retention | None = None
    verified: Verified | None = None


@dataclass(frozen=True)
class StayingCheck:
    """For each set, the membership that its held-out states still have after a ``time``; NaN if it has too few.

    The ``margins`` on each side of the measured values make 90% intervals.
    """

    time: float
    predicted: list[float]
    measured: list[float]
    margins: list[float]


@dataclass(frozen=True)
class Dependence:
    """The ``columns`` that tell most about a ``mode``, and the share of its variance that each alone explains."""

    mode: int
    columns: list[str]
    explained: list[float]


@dataclass(frozen=True)
class Stability:
    """On what share of so many held-out ``states`` the Lyapunov-like function of ``modes`` decreases."""

    modes: list[int]
    decreasing_share: float
    states: int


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
class Estimation:
    """The noise that was found in a recording, and where its trusted modes came from.

    ``sensor_noise`` is the spread of the white noise in a row, against that of the data. ``driving_noise`` is that of
    the kicks to the leading ``driven`` mode in a step, against its own. Either is None if none was found. The lists
    number the modes that are ``linear`` in the state, the ``network``'s, and those fitted to the ``whole_record``.
    The data may look reversible, though that was not assumed.
    """

    sensor_noise: float | None
    driving_noise: float | None
    driven: list[int]
    linear: list[int]
    network: list[int]
    whole_record: list[int]
    looks_reversible: bool = False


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
    estimation: Estimation | None = None
    chapman_kolmogorov: list[StayingCheck] = field(default_factory=list)
    dependences: list[Dependence] = field(default_factory=list)
    attractors: list[Attractor] = field(default_factory=list)
