"""Learning the step: each candidate is fitted to some of the pairs, and free runs on the others choose among them."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs, reach
from koopower.data.schema import Schema, rolled
from koopower.dynamics.backtests import (
    EXACT,
    Episodes,
    Places,
    Scenarios,
    free_run,
    horizons,
    mean_squares,
    observed,
    simplest,
)
from koopower.dynamics.polynomial import Polynomial
from koopower.dynamics.prediction_error import STRETCH, affordable_stretches, refitted
from koopower.dynamics.regression import PAIRS_PER_WEIGHT, Examples, stabilized
from koopower.dynamics.step import Chart, Dynamics, Step, as_points
from koopower.dynamics.terms import ALIKE, Regression, Term, forward_selection
from koopower.linalg.moments import significant

MOST_PAIRS, JUDGED_PAIRS = 2**16, 2048  # that are fitted, and that are held out to judge one step
REACH, RUNS = 512, 128  # the most steps of a held-out free run, and how many of those there are
FOLDS = 3  # of a short recording; each costs a refit
REAL_GROWTH = 4  # the factor by which making a step stable must raise its squared error, for its growth to be real
GAINS, START_STEPS = (1.0, 0.6, 0.3, 0.12, 0.04), 8  # the error of a start shows most in the first steps
EMPHASES = ((0.02, 0.1), (0.05, 5.0))  # the gain and the weight of the runs in a careful refit, and then in a full one
FIRM_RIDGE = 1e-3  # for terms that single steps cannot settle
JITTERS = (1e-5, 1e-3, 1e-2, 1e-1)  # in spreads; the least that keeps a run on its attractor is taken
# Mean square errors, in variances. With more than the first, a run that merely decays to the mean would win. The
# second is twice that of an unrelated state.
INFORMATIVE, LOST = 0.8, 4.0
SETTLED = 2e-4  # an error, against the change in a step, that neither a refit nor a saturation could usefully lower
COLOURED = 0.1  # the correlation of successive misses that is five standard errors, over the histories
GRID = 0.125  # in spreads; limits are rounded outwards to it, so that a model holds no recorded value
BANDS = (0.003, 0.02, 0.05)  # of a column's range; the wider are for a saturation that noise blurs
PILE_UP = 1.5  # of the rows in the last band over those in the two before it; a smooth turn gives 1.4 at the most


@np.errstate(all="ignore")  # a candidate that overflows is refused like any other bad one
def learn_dynamics(dataset: Dataset, seed: int, draft: bool = False) -> Dynamics:
    """Return the step that held-out data prefer, or a quick ``draft`` of it. It never sees the states of the test."""
    dataset, schema = within_reach(dataset), dataset.schema
    chart = Chart.of(dataset.train, schema)
    train = chart.examples(dataset.train, schema, MOST_PAIRS)
    held = chart.examples(dataset.validation, schema, JUDGED_PAIRS)
    regressions = forward_selection(train, held, np.random.default_rng(seed), draft)
    linear, closest = regressions[0], regressions[-1]

    known = dataset.train.joined(dataset.validation) if dataset.whole else dataset.train
    sample = Sample(known, dataset, chart, linear.penalties)
    folds = _folds(sample)
    best, *rivals = _best_terms(regressions, _saturation(sample, closest.error), folds, train)
    if known.shift and closest.error > SETTLED * held.change and _refit_may_help(best, folds[0][1].scenarios):
        in_doubt = len(folds) > 1 and closest.error > linear.error / 2
        best = _best_refit([best, *rivals], folds, Polynomial.quadratic(train) if in_doubt else None)

    step = held_out = best.steps[0]
    optimism = np.ones((2, 1))
    if len(folds) > 1:  # a short recording has no pairs to spare
        step, optimism = _fitted_to_all(best, sample, folds)
        held_out = replace(sample, pairs=dataset.train).fitted(replace(best.recipe, emphases=()))
    error = float(np.sqrt(np.mean(_one_step_squares(held_out, held))))
    return Dynamics(schema, chart, step, best.gain, error, error / max(held.change, EXACT), optimism)


def within_reach(dataset: Dataset) -> Dataset:
    """Leave out ready-made pairs that end far beyond the drawn ones, as near a blow-up. They would outweigh all."""
    if dataset.train.shift or dataset.schema.inputs:
        return dataset
    extent = reach(*(dataset.typical or dataset.train).sample(MOST_PAIRS))

    def near(pairs: Pairs) -> Pairs:
        if pairs.shift:
            return pairs
        kept = np.concatenate([((extent[0] <= ends) & (ends <= extent[1])).all(axis=1) for _, ends in pairs.chunks()])
        return pairs if kept.all() else pairs.within(np.flatnonzero(np.diff(kept, prepend=False, append=False)))

    parts = {name: near(getattr(dataset, name)) for name in ("train", "validation", "validation_paths")}
    return replace(dataset, **parts)  # type: ignore[arg-type]


def linear_dynamics(pairs: Pairs, schema: Schema) -> Dynamics:
    """Return DMD, with control if there are inputs: the linear step by plain least squares."""
    chart = Chart.of(pairs, schema)
    weights = chart.examples(pairs, schema, MOST_PAIRS).moments().solved(0.0)
    saturation = _unbounded(weights.shape[1] // schema.new_rows)
    return Dynamics(schema, chart, Step(weights, _unbounded(len(weights)), weights, saturation, (), len(chart.angles)))


@dataclass(frozen=True)
class Recipe:
    """A ridge regression on states with some ``jitter``, and a prediction-error refit for each of the ``emphases``.

    The terms hold up to a ``room`` beyond the data, in their ranges. A linear step is made ``stable``, or left alone.
    """

    terms: tuple[Term, ...]
    penalties: ndarray
    saturation: ndarray
    room: float = 0.0
    jitter: float = 0.0
    stable: bool = True
    emphases: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Sample:
    """Some ``pairs`` of a dataset, and what all steps that are fitted to them have in common."""

    pairs: Pairs
    dataset: Dataset
    chart: Chart
    linear_penalties: ndarray

    @cached_property
    def examples(self) -> Examples:
        return self.chart.examples(self.pairs, self.dataset.schema, MOST_PAIRS)

    @cached_property
    def limits(self) -> ndarray:
        inputs = self.examples.points[:, 1 + self.examples.state_size :]
        both = np.vstack([self.examples.points, as_points(self.examples.successors, inputs)])
        return GRID * (np.round(_extent(both) / GRID) + np.array([[-1], [1]]))

    @cached_property
    def beyond(self) -> ndarray:
        """The weights of the stable linear step."""
        moments, penalties = self.examples.moments(), self.linear_penalties
        return stabilized(moments.solved(penalties), moments, penalties, self.examples.state_size)

    def fitted(self, recipe: Recipe) -> Step:
        """Pairs that end in saturation are left out of the regression, which they would teach to stop short."""
        rows = self.examples.targets[:, -recipe.saturation.shape[1] :]
        near = (np.abs(rows - recipe.saturation[:, None]) < BANDS[-1] * np.ptp(rows, axis=0)).any(axis=(0, 2))
        examples = self.examples[~near] if near.any() and not near.all() else self.examples
        examples = examples.jittered(recipe.jitter) if recipe.jitter else examples
        moments = examples.moments(recipe.terms)
        limits = self.limits + np.outer([-recipe.room, recipe.room], np.ptp(self.limits, axis=0))
        weights = moments.solved(recipe.penalties)
        step = Step(weights, limits, self.beyond, recipe.saturation, recipe.terms, len(self.chart.angles))
        if recipe.emphases and (count := affordable_stretches(step, examples)):
            places = Places.of(self.pairs, self.pairs.spread(count), self.dataset.whole)
            stretches = self.chart.scenarios(places.scenarios(STRETCH, 1, self.pairs), self.dataset.schema)
            step = refitted(step, moments, recipe.penalties, stretches, recipe.emphases)
        if step.terms or not recipe.stable:
            return step
        return replace(step, weights=stabilized(step.weights, moments, recipe.penalties, examples.state_size))

    def episodes(self, pairs: Pairs, among: Pairs | None, steps: ndarray, starts: int) -> Episodes:
        """Return free runs from some ``pairs``, in coordinates."""
        schema, episodes = self.dataset.schema, Episodes.of(pairs, self.dataset, steps, starts, among)
        truth = self.chart.encoded(rolled(episodes.truth, schema.periods))
        return replace(episodes, scenarios=self.chart.scenarios(episodes.scenarios, schema), truth=truth)


Fold = tuple[Sample, Episodes]


def _folds(sample: Sample) -> list[Fold]:
    """A short recording's validation blocks would reward a step that interpolates between them: it gets long folds."""
    dataset, known = sample.dataset, sample.pairs
    if not known.shift or len(dataset.validation) >= REACH:
        steps = horizons(dataset.validation_paths, REACH)
        among, starts = known if known.shift else None, RUNS if len(steps) > 1 else JUDGED_PAIRS
        return [(replace(sample, pairs=dataset.train), sample.episodes(dataset.validation_paths, among, steps, starts))]
    blocks = known.blocks(FOLDS)
    steps = min((horizons(block, len(block) // (2 * known.shift)) for block in blocks), key=max)
    others = (reduce(Pairs.joined, [other for other in blocks if other is not block]) for block in blocks)
    episodes = (sample.episodes(block, block, steps, RUNS // 2) for block in blocks)
    return [(replace(sample, pairs=pairs), held) for pairs, held in zip(others, episodes, strict=True)]


@dataclass(frozen=True)
class Backtest:
    """A recipe, its step in each fold, their best ``gain``, and the (n, horizons) squared errors of free runs."""

    recipe: Recipe
    steps: list[Step]
    gain: float
    squares: ndarray

    @classmethod
    def of(cls, recipe: Recipe, folds: list[Fold], like: "Backtest | None" = None) -> "Backtest":
        """Steps that have come out just ``like`` those of another backtest are not run again."""
        steps = [sample.fitted(recipe) for sample, _ in folds]
        weights = [step.weights for step in steps]
        if like and np.array_equal(weights, [step.weights for step in like.steps]):
            return like

        def squares(gain: float, last: int) -> ndarray:
            runs = zip(steps, folds, strict=True)
            return np.vstack([_run_squares(step, episodes.up_to(last), gain) for step, (_, episodes) in runs])

        early = [squares(GAINS[0], START_STEPS)]
        for gain in GAINS[1:]:
            if not simplest([early[-1], lower := squares(gain, START_STEPS)], errors=0):
                break
            early.append(lower)
        gain = GAINS[simplest(early)]
        return cls(recipe, steps, gain, squares(gain, REACH))

    @cached_property
    def errors(self) -> ndarray:
        return mean_squares(self.squares)

    @property
    def leaves(self) -> bool:
        """Whether its free runs leave the data, or will if they go on."""
        return bool(self.errors.max() > LOST or (not self.recipe.stable and len(self.errors) > 1))


def _best(tried: list[Backtest], errors: float = 1.0) -> Backtest:
    """Apply the one-standard-error rule, over the horizons at which some candidate is informative.

    One that is lost by then is out. One that leaves the data later must halve the error, as real growth does.
    """
    least = np.min([one.errors for one in tried], axis=0)
    count = max(1, int(np.cumprod(least < INFORMATIVE).sum()))
    staying = [one for one in tried if one.errors[:count].max() <= LOST] or tried
    return staying[simplest([one.squares[:, :count] * (2 if one.leaves else 1) for one in staying], errors)]


def _best_terms(
    regressions: list[Regression], saturation: ndarray, folds: list[Fold], train: Examples
) -> list[Backtest]:
    """Return the best step, and then one of the other sort, linear or not, if a refit might make that win.

    The candidates are the closest regression, the simplest that gains as much, and the linear one. That comes last,
    since held-out pairs have already preferred the others to it. Pairs on an attractor say nothing of the states beside
    it, so a run may drift off there. Jittered states teach a step to come back.
    """

    def recipe(regression: Regression, jitter: float = 0.0) -> Recipe:
        return Recipe(regression.terms, regression.penalties, saturation, _room(regression, train), jitter)

    linear, *nonlinear = regressions
    gains = [np.log(linear.error / max(one.error, EXACT)) for one in nonlinear]
    alike = [one for one, gain in zip(nonlinear[:-1], gains, strict=False) if ALIKE * gain > gains[-1]]
    tried = [Backtest.of(recipe(one), folds) for one in alike[:1] + nonlinear[-1:]]
    if tried and tried[-1].recipe.room and all(earlier.leaves for earlier in tried):
        tried.append(Backtest.of(replace(tried[-1].recipe, room=0.0), folds))
    for jitter, one in product(JITTERS, nonlinear[-1:] + nonlinear[:-1][:1]):
        if jitter > one.error and all(earlier.leaves for earlier in tried):
            tried.append(Backtest.of(recipe(one, jitter), folds))
    plain = Backtest.of(Recipe((), linear.penalties, saturation), folds)
    growing = Backtest.of(replace(plain.recipe, stable=False), folds, plain)
    if REAL_GROWTH * growing.errors[0] < plain.errors[0]:  # as of a plant under feedback, whose free runs must leave
        plain = growing
    # A fold cannot foresee a level of an input that it lacks, and must not overrule terms that are all but exact.
    is_found = nonlinear and nonlinear[-1].error < SETTLED * linear.error and not all(one.leaves for one in tried)
    best = _best(tried if is_found else [*tried, plain, growing])
    rivals = [plain] if best.recipe.terms else tried[:1]
    if np.isfinite(saturation).any():
        unsaturated = replace(best.recipe, saturation=_unbounded(saturation.shape[1]))
        best = _best([Backtest.of(unsaturated, folds), best], errors=0)
    return [best, *(rival for rival in rivals if rival.errors[0] < 2 * best.errors[0])]


def _refit_may_help(best: Backtest, histories: Scenarios) -> bool:
    """It does where runs stay near the truth, and where successive misses are correlated, as under sensor noise.

    If they are white, least squares cannot be bettered. A refit would also undo what jitter has taught.
    """
    states, step = histories.states[:, -2 * START_STEPS :], best.steps[0]
    inputs = histories.inputs[:, : histories.states.shape[1]][:, -states.shape[1] :]
    points = as_points(states, inputs)
    predicted = step(points.reshape(-1, points.shape[2])).reshape(*states.shape[:2], -1)
    misses = np.nan_to_num(states[:, 1:, -predicted.shape[2] :] - predicted[:, :-1])
    coloured = np.abs(np.sum(misses[:, 1:] * misses[:, :-1])) > COLOURED * np.sum(misses**2)
    return not best.recipe.jitter and bool(coloured or best.errors.max() < INFORMATIVE)


def _best_refit(tried: list[Backtest], folds: list[Fold], quadratic: Polynomial | None) -> Backtest:
    """Refit carefully, and then in full if that helps. A careful refit adds little freedom, so any gain counts.

    On a short recording, only a refit shows what a weak quadratic is worth. Its firm ridge leaves it little freedom.
    """
    careful = [Backtest.of(replace(one.recipe, emphases=EMPHASES[:1]), folds, one) for one in tried]
    best = _best([tried[0], *careful], errors=0)
    if quadratic and best.errors.max() < INFORMATIVE:
        penalties = np.r_[folds[0][0].linear_penalties, np.full(quadratic.monomials.shape[1], FIRM_RIDGE)]
        recipe = Recipe((quadratic,), penalties, best.recipe.saturation, emphases=EMPHASES[:1])
        best = _best([best, Backtest.of(recipe, folds)], errors=0)
    if not best.recipe.emphases:
        return best
    return _best([best, Backtest.of(replace(best.recipe, emphases=EMPHASES), folds, best)])


def _fitted_to_all(best: Backtest, sample: Sample, folds: list[Fold]) -> tuple[Step, ndarray]:
    """Return the step of the whole sample, unless it leaves the data where the folds' stay, and its optimism."""
    runs = [episodes.up_to(REACH) for _, episodes in folds]
    for step in (sample.fitted(best.recipe), best.steps[0]):
        errors = mean_squares(np.vstack([_run_squares(step, episodes, best.gain) for episodes in runs]))
        if errors.max() <= LOST or best.leaves:
            break
    return step, np.array([runs[0].steps, np.sqrt(best.errors / errors).clip(min=1)])


def _run_squares(step: Step, episodes: Episodes, gain: float) -> ndarray:
    """A run that is lost stops where it is, and so does a linear one that is further off than the mean."""
    recent = episodes.scenarios.remembered(gain)
    start, forecasts = observed(step.advance, recent, gain)[:, -1], np.empty_like(episodes.truth)
    for place, states in enumerate(free_run(step.advance, start, recent.planned, episodes.steps)):
        forecasts[:, place:] = states[:, None, -forecasts.shape[2] :]
        if mean_squares((forecasts - episodes.truth)[:, place] ** 2).mean() > (LOST if step.terms else 1):
            break
    return np.mean(episodes.misses(forecasts) ** 2, axis=2)


def _one_step_squares(step: Step, examples: Examples) -> ndarray:
    return (step(examples.points).reshape(examples.targets.shape) - examples.targets) ** 2


def _room(regression: Regression, train: Examples) -> float:
    """Return how far terms hold beyond the data: over twice their range, if they hold beyond the inner half."""
    train = train.thinned(2 * JUDGED_PAIRS)
    radii = np.abs(train.states).max(axis=1)
    inner, outer = train[radii <= np.median(radii)], train[radii >= np.median(radii)]
    weights = inner.moments(regression.terms).solved(regression.penalties)
    beyond = train.moments().solved(FIRM_RIDGE)
    near = Step(weights, _extent(inner.points), beyond, _unbounded(weights.shape[1]), regression.terms)
    far = replace(near, limits=_extent(train.points))
    return 0.5 * simplest([_one_step_squares(step, outer) for step in (near, far)])


def _saturation(sample: Sample, error: float) -> ndarray:
    """Return the (2, ·) levels that a row cannot pass, such as the rim of a tank, and infinity where there is none.

    Rows pile up at such a level. They also do at a steady state, but a linear step does not overshoot that.
    """
    free = _unbounded(sample.examples.targets.shape[1] // sample.dataset.schema.new_rows)
    rows, levels = sample.examples.thinned(4 * JUDGED_PAIRS).targets[:, -free.shape[1] :], free.copy()
    for own in np.flatnonzero(np.count_nonzero(sample.chart.encoding, axis=0) == 1):  # neither a component nor an angle
        levels[:, own] = -_ceiling(-rows[:, own], error), _ceiling(rows[:, own], error)
    if np.isinf(levels).all() or error < SETTLED * sample.examples.change:
        return free
    step = sample.fitted(Recipe((), sample.linear_penalties, levels))
    episodes = sample.episodes(sample.pairs, sample.pairs, horizons(sample.pairs, STRETCH), 2 * RUNS)
    floors, ceilings = np.array([levels[0], free[1]]), np.array([free[0], levels[1]])
    without, *sides = (_run_squares(replace(step, saturation=one), episodes, 1.0) for one in (free, floors, ceilings))
    return np.where([[simplest([without, ALIKE * squares], errors=0)] for squares in sides], levels, free)


def _ceiling(values: ndarray, error: float) -> float:
    """Return the level at the top of the ``values`` at which they pile up, to within the ``error`` of a step."""
    depths = values.max() - values
    for band in np.multiply(BANDS, np.ptp(values)):
        last, before = depths < band, (depths >= band) & (depths < 3 * band)
        piled = last.sum() >= max(PAIRS_PER_WEIGHT, len(values) / 100, PILE_UP * before.sum())
        if piled and np.median(depths[last]) < significant(len(values)) * error:
            return float(np.median(values[last]))
    return np.inf


def _extent(points: ndarray) -> ndarray:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _unbounded(size: int) -> ndarray:
    return np.outer([-np.inf, np.inf], np.ones(size))
