"""Integrators of ordinary and stochastic differential equations, for (n, d) states.

Equal steps serve the built-in systems, a step that the user gives, and noise. Else steps are chosen by their error.
SciPy's solvers give a whole batch one step, so that every switch of a relay in any orbit would slow all the others.
Here each orbit has its own step, and only those that the explicit method cannot finish go to SciPy's implicit one.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.integrate import RK45, ode

from koopower.checks import positive_number
from koopower.data.pairs import CHUNK_VALUES
from koopower.errors import InputError

Field = Callable[[ndarray], ndarray]
TimedField = Callable[[float, ndarray], ndarray]  # of the time since the step began, and the states
Normal = Callable[[tuple[int, ...]], ndarray]  # standard normal numbers of a shape


class OutsideDomain(InputError):
    """A field cannot be evaluated at some states, as when it takes the root of a negative number."""


def substeps(dt: float, step: float) -> int:
    """Return into how many equal parts ``dt`` is cut, so that none is longer than ``step``."""
    count = math.ceil(positive_number("system.dt", dt) / positive_number("system.integration_step", step) - 1e-9)
    if count > 10**6:
        raise InputError(f"system.dt={dt} takes {count:,} integration steps; the limit is a million. Lower system.dt.")
    return max(count, 1)


def runge_kutta(field: Field, dt: float, step: float) -> Field:
    """Return the flow of an autonomous ``field`` over ``dt``."""
    count = substeps(dt, step)
    return lambda states: runge_kutta_steps(lambda t, x: field(x), states, dt, count)


def runge_kutta_steps(field: TimedField, states: ndarray, dt: float, count: int) -> ndarray:
    """Advance the states by ``dt``, in ``count`` steps of the classical fourth-order method."""
    h = dt / count
    x = np.asfortranarray(states)  # fields work column by column
    for k in range(count):
        t = k * h
        a = field(t, x)
        b = field(t + h / 2, x + h / 2 * a)
        c = field(t + h / 2, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * (b + c) + field(t + h, x + h * c))
    return np.ascontiguousarray(x)


def heun_steps(drift: TimedField, diffusion: TimedField, x: ndarray, dt: float, count: int, normal: Normal) -> ndarray:
    """Advance dX = drift dt + diffusion dW in ``count`` steps; of weak order two if the noise is additive and steady.

    ``diffusion`` gives a scale for each coordinate, or an (n, d, k) matrix for each state.
    """
    h = dt / count
    for k in range(count):
        t = k * h
        scale = diffusion(t + h / 2, x) * math.sqrt(h)
        if np.ndim(scale) == 3:
            kick = np.einsum("ndk,nk->nd", scale, normal((len(x), scale.shape[2])))
        else:
            kick = scale * normal(x.shape)
        pull = drift(t, x)
        x = x + kick + h / 2 * (pull + drift(t + h, x + h * pull + kick))
        if not np.isfinite(x).all():  # the caller refuses the batch, however it would go on
            break
    return x


# Steps that are chosen by their error

DrivenField = Callable[[ndarray | float, ndarray, ndarray], ndarray]  # of times, (n, d) states and (n, p) inputs
Estimate = Callable[[ndarray], ndarray]  # from the (k, d, n) slopes of a step to its error, per time and per tolerance

TOLERANCE = 1e-9  # of a step, against the spread; below the residuals that training reaches
CHATTER = 4e-3  # of the spread, across a jump that holds an orbit; the steps go with its inverse
SLIDING_GAIN = 30  # in pace, from allowing that; a smooth orbit gains nothing, and a stiff one is bound by stability
ROUNDING = 1e-13  # of a value; double precision allows no tolerance much below it
LONGEST_MOVE = 0.04  # of the spread; where the field is constant no error warns of a thin wall ahead
PACING_STEPS = 64  # more than it takes to cross a discontinuity
CHATTER_STEPS = 16  # enough for a step to grow from the one tolerance to the other
BUDGETS = (1024, 4096, 16384, 65536)  # steps, for each method in turn, so that the wrong one wastes little
ESCAPED = 1e8  # spreads; an orbit that gets so far within one step ends at infinity
BDF_ORBITS = 512  # that share a step


def _embedded(stages: ndarray) -> ndarray:
    return np.abs(np.einsum("k,kdn->dn", RK45.E, stages)) / TOLERANCE


def _chatter(stages: ndarray) -> ndarray:
    """Across a jump the embedded estimate can be a hundred times too small, but the range of the slopes cannot."""
    return np.ptp(stages, axis=0) / CHATTER


@dataclass
class Orbits:
    """The (d, n) ``states`` that n orbits have reached at their ``times``, with (p, n) inputs and next steps."""

    states: ndarray
    inputs: ndarray
    times: ndarray
    steps: ndarray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: ndarray) -> "Orbits":
        return Orbits(*(values.take(chosen, axis=-1) for values in vars(self).values()))

    def __setitem__(self, chosen: ndarray, orbits: "Orbits") -> None:
        self.states[:, chosen], self.times[chosen], self.steps[chosen] = orbits.states, orbits.times, orbits.steps


@dataclass(frozen=True)
class AdaptiveFlow:
    """Errors count against the (d, 1) ``spread`` of the states about their ``center``, so units do not matter."""

    field: DrivenField
    dt: float
    center: ndarray
    spread: ndarray
    longest_step: float

    @np.errstate(all="ignore")  # a trial step may overflow, and a slope or an error may be 0
    def __call__(self, states: ndarray, inputs: ndarray) -> ndarray:
        """Return the (n, d) states a time ``dt`` later, under (n, p) inputs."""
        count = len(states)
        orbits = Orbits(states.T.copy(), inputs.T, np.zeros(count), np.full(count, self.longest_step))
        for budget in BUDGETS:
            self._progress(orbits, PACING_STEPS)
            sliding = self._sliding(orbits)
            self._dormand_prince(orbits, sliding, budget, _chatter)
            others = np.setdiff1d(self._unfinished(orbits), sliding)
            self._bdf(orbits, others, budget)
            self._dormand_prince(orbits, others, budget // RK45.n_stages)  # which costs as much
        if len(unfinished := self._unfinished(orbits)):
            raise InputError(
                "The vector field is too stiff or too fast to integrate: after thousands of steps, the orbit from "
                f"{shown(states[unfinished[0]])} had only reached t={orbits.times[unfinished[0]]:.3g} of "
                f"system.dt={self.dt}. Lower system.dt, or integrate it with a solver of your own, as system.map."
            )
        return orbits.states.T.copy()

    def _unfinished(self, orbits: Orbits) -> ndarray:
        return np.flatnonzero(orbits.times < self.dt)

    def _size(self, states: ndarray) -> ndarray:
        return self.spread + np.abs(states - self.center) + ROUNDING / TOLERANCE * np.abs(self.center)

    def _slopes(self, times: ndarray, states: ndarray, inputs: ndarray) -> ndarray:
        """A trial step may leave the field's domain. There it has NaN, whether it computes with NumPy or with math."""
        try:
            return self.field(times, states.T, inputs.T).T
        except OutsideDomain:
            if len(times) == 1:
                return np.full_like(states, np.nan)
        halves = np.array_split(np.arange(len(times)), 2)
        return np.hstack([self._slopes(times[half], states[:, half], inputs[:, half]) for half in halves])

    def _sliding(self, orbits: Orbits) -> ndarray:
        """Take some more steps, and return which orbits are caught on a discontinuity, as friction holds a body."""
        strict = self._progress(orbits, PACING_STEPS)
        slow = np.flatnonzero(SLIDING_GAIN * strict < self.dt - orbits.times)
        chattering = self._progress(orbits[slow], CHATTER_STEPS, _chatter)  # on a copy
        return slow[chattering > SLIDING_GAIN * strict[slow]]

    def _progress(self, orbits: Orbits, attempts: int, estimate: Estimate = _embedded) -> ndarray:
        """Advance all orbits, and return by what time."""
        before = orbits.times.copy()
        self._dormand_prince(orbits, np.arange(len(orbits)), attempts, estimate)
        return orbits.times - before

    def _dormand_prince(self, orbits: Orbits, chosen: ndarray, attempts: int, estimate: Estimate = _embedded) -> None:
        """Advance the chosen orbits by at most so many steps of the explicit 5(4) pair."""
        chosen = chosen[orbits.times[chosen] < self.dt]
        if not len(chosen):
            return
        active = orbits[chosen]
        slopes = self._slopes(active.times, active.states, active.inputs)
        for _ in range(attempts):
            slopes = self._attempt(active, slopes, estimate)
            going = self._unfinished(active)
            if len(going) < len(active):
                orbits[chosen] = active
                chosen, active, slopes = chosen[going], active[going], slopes.take(going, axis=1)
            if not len(going):
                break
        orbits[chosen] = active

    def _attempt(self, orbits: Orbits, slopes: ndarray, estimate: Estimate) -> ndarray:
        """Try one step of each orbit, keep it if its error allows, and return the slopes where the orbits now are."""
        escaped = (np.abs(orbits.states - self.center) > ESCAPED * self.spread).any(axis=0)
        if escaped.any():
            orbits.states[:, escaped], orbits.times[escaped] = np.inf, self.dt
            return slopes
        size, remaining = self._size(orbits.states), self.dt - orbits.times
        steps = np.minimum(orbits.steps, LONGEST_MOVE / (np.abs(slopes) / size).max(axis=0))
        self._require_progress(orbits, steps)
        steps = np.minimum(steps, remaining)

        stages = np.empty((len(RK45.E), *slopes.shape))
        stages[0] = slopes
        for k, (node, weights) in enumerate(zip([*RK45.C[1:], 1.0], [*RK45.A[1:], RK45.B], strict=True), start=1):
            ends = orbits.states + steps * np.einsum("k,kdn->dn", weights[:k], stages[:k])
            stages[k] = self._slopes(orbits.times + node * steps, ends, orbits.inputs)
        errors = steps * (estimate(stages) / size).max(axis=0)

        kept = errors <= 1
        np.copyto(orbits.states, ends, where=kept)
        np.copyto(orbits.times, np.where(steps == remaining, self.dt, orbits.times + steps), where=kept)
        factors = np.fmax(0.9 * errors**-0.2, 0.2).clip(max=5)  # Hairer, Nørsett and Wanner, section II.4
        orbits.steps = np.minimum(steps * factors, self.longest_step)
        return np.where(kept, stages[-1], slopes)

    def _require_progress(self, orbits: Orbits, steps: ndarray) -> None:
        """Steps shrink to nothing where an orbit runs off to infinity, or out of the field's domain."""
        lost = np.flatnonzero(~(orbits.times + steps > orbits.times))
        if len(lost):
            raise InputError(
                f"The simulation blew up: at t={orbits.times[lost[0]]:.4g} an orbit reaches "
                f"{shown(orbits.states[:, lost[0]])}, beyond which system.vector_field is huge, is not finite or "
                "raises an error. Shrink system.box, lower system.dt, or define the field there."
            )

    def _bdf(self, orbits: Orbits, chosen: ndarray, budget: int) -> None:
        """Advance the chosen orbits by backward differences, which suit stiff ones, until a batch runs out of steps."""
        together = np.clip(CHUNK_VALUES // len(orbits.states) ** 2, 1, BDF_ORBITS)
        for start in range(0, len(chosen), together):
            batch = chosen[start : start + together]
            orbits[batch] = advanced = self._bdf_batch(orbits[batch], budget)
            if len(self._unfinished(advanced)):
                break

    def _bdf_batch(self, orbits: Orbits, budget: int) -> Orbits:
        """As one system with a banded Jacobian, whose time is the share that has passed of each orbit's remainder."""
        dimension, remaining = len(orbits.states), self.dt - orbits.times

        def slopes(share: float, flat: ndarray) -> ndarray:
            states = flat.reshape(-1, dimension).T
            return (remaining * self._slopes(orbits.times + share * remaining, states, orbits.inputs)).ravel("F")

        solver = ode(slopes).set_integrator(
            "vode",  # LSODA can fail to notice stiffness once an orbit lies on its slow manifold
            method="bdf",
            nsteps=budget,
            max_step=self.longest_step / remaining.max(),
            rtol=ROUNDING,
            atol=TOLERANCE * self._size(orbits.states).ravel("F"),
            with_jacobian=True,
            lband=dimension - 1,
            uband=dimension - 1,
        )
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the time that it reached says the same
            solver.set_initial_value(orbits.states.ravel("F")).integrate(1.0)
        states, times = solver.y.reshape(-1, dimension).T, self.dt - (1 - solver.t) * remaining
        sound = np.isfinite(states + self._slopes(times, states, orbits.inputs)).all(axis=0)  # within the domain
        return replace(
            orbits, states=np.where(sound, states, orbits.states), times=np.where(sound, times, orbits.times)
        )


def shown(state: ndarray) -> str:
    """Return the first coordinates of a state, for a message."""
    return f"[{', '.join(f'{value:.4g}' for value in state[:6])}]"
