"""Twenty multistable systems from the literature, chosen without sight of the method that they test.

The equations and parameters follow the sources as recalled, and the attractors were checked by long simulation. Every
attractor reached from 2,000 states of a box has at least 1% of them.
"""

import numpy as np
from numpy import cos, exp, ndarray, pi, sin

from .problem import Problem, flow


def wrap(angle: ndarray) -> ndarray:
    return (angle + pi) % (2 * pi) - pi


def escaped(tail: ndarray) -> ndarray:
    return ~(np.abs(tail[-1]).max(axis=1) < 1e3)


def nearest(states: ndarray, centres: ndarray) -> ndarray:
    return np.linalg.norm(states[:, None] - centres, axis=2).argmin(axis=1)


def ring_cavity() -> Problem:
    """Ikeda's map for laser light in a ring cavity (Hammel, Jones and Moloney, 1985), with an input amplitude of 1."""

    def step(states: ndarray) -> ndarray:
        z = states[:, 0] + 1j * states[:, 1]
        z = 1 + 0.9 * z * exp(1j * (0.4 - 6 / (1 + np.abs(z) ** 2)))
        return np.column_stack([z.real, z.imag])

    return Problem(step, [(-3, 7), (-3, 7)], ["chaos", "point"], lambda tail: tail[..., 1].min(axis=0) > 3, steps=1000)


def cubic_map() -> Problem:
    """The cubic map of a buckled beam (Holmes, 1979), with d lowered to 2.67, where it has two chaotic sets."""

    def step(states: ndarray) -> ndarray:
        x, y = states.T
        return np.column_stack([y, -0.2 * x + 2.67 * y - y * y * y])

    def label(tail: ndarray) -> ndarray:
        return np.where(escaped(tail), 2, tail[..., 0].mean(axis=0) > 0)

    return Problem(step, [(-2, 2), (-2, 2)], ["chaos", "chaos", "escape"], label, steps=1000)


def fractal_edge_map() -> Problem:
    """The map that showed final state sensitivity (Grebogi, McDonald, Ott and Yorke, 1983)."""

    def step(states: ndarray) -> ndarray:
        angle, x = states.T
        turned = angle + 1.32 * sin(2 * angle) - 0.9 * sin(4 * angle) - x * sin(angle)
        return np.column_stack([wrap(turned), -0.3 * cos(angle)])

    box = [(-pi, pi), (-0.5, 0.5)]
    return Problem(step, box, ["point", "point"], lambda tail: tail[-1, :, 1] > 0, steps=500, angles=[0])


def two_patches() -> Problem:
    """Two logistic populations joined by dispersal (Hastings, 1993), with r = 3.8 and D = 0.15."""

    def step(states: ndarray) -> ndarray:
        grown = 3.8 * states * (1 - states)
        return 0.85 * grown + 0.15 * grown[:, ::-1]

    def label(tail: ndarray) -> ndarray:
        return tail[..., 0].min(axis=0) > 0.4  # the orbit of period 2 that is out of phase stays above 0.5

    return Problem(step, [(0, 1), (0, 1)], ["cycle", "cycle"], label, steps=5000)


def duopoly() -> Problem:
    """A Cournot duopoly with adaptive expectations (Bischi and Kopel, 2001), with mu set to 3.4 and alpha to 0.5."""

    def step(states: ndarray) -> ndarray:
        rival = states[:, ::-1]
        return 0.5 * states + 0.5 * 3.4 * rival * (1 - rival)

    def label(tail: ndarray) -> ndarray:
        return np.where(escaped(tail), 2, tail[-1, :, 0] > tail[-1, :, 1])

    return Problem(step, [(0, 1.4), (0, 1.4)], ["point", "point", "escape"], label, steps=500)


def magnetic_pendulum() -> Problem:
    """A pendulum over three magnets (Motter, Gruiz, Károlyi and Tél, 2013)."""
    magnets = np.array([(cos(turn), sin(turn)) for turn in 2 * pi * np.arange(3) / 3]) / np.sqrt(3)

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, y, u, v = state
        dx, dy = magnets[:, :1] - x, magnets[:, 1:] - y
        square = dx * dx + dy * dy + 0.3**2
        pull = 1 / (square * np.sqrt(square))
        return [u, v, (pull * dx).sum(axis=0) - 0.25 * x - 0.2 * u, (pull * dy).sum(axis=0) - 0.25 * y - 0.2 * v]

    def label(tail: ndarray) -> ndarray:
        return nearest(tail[-1, :, :2], magnets)

    box = [(-1.5, 1.5)] * 2 + [(-1, 1)] * 2
    return Problem(flow(field, 0.25, 5), box, ["point"] * 3, label, steps=250, dt=0.25)


def forced_pendulum() -> Problem:
    """The forced pendulum with Wada basins (Nusse and Yorke, 1996), seen once in each period of the force."""
    advance = flow(lambda t, x: [x[1], 1.66 * cos(t) - 0.2 * x[1] - sin(x[0])], 2 * pi, 40)

    def step(states: ndarray) -> ndarray:
        angle, speed = advance(states).T
        return np.column_stack([wrap(angle), speed])

    def label(tail: ndarray) -> ndarray:
        return np.digitize(tail[..., 1].mean(axis=0), [0, 1.2])

    return Problem(step, [(-pi, pi), (-2, 4)], ["cycle", "point", "cycle"], label, steps=150, dt=2 * pi, angles=[0])


def oscillator_ring() -> Problem:
    """Twisted states of a Kuramoto ring (Wiley, Strogatz and Girvan, 2006), cut to 7 phases, taken from the first."""

    def gaps(phases: ndarray) -> ndarray:
        return np.diff(phases, axis=0, prepend=0, append=0)

    def field(t: float, phases: ndarray) -> ndarray:
        pull = sin(gaps(phases))
        return np.diff(pull, axis=0) - (pull[0] - pull[-1])

    def label(tail: ndarray) -> ndarray:
        return np.rint(wrap(gaps(tail[-1].T)).sum(axis=0) / (2 * pi)) + 1

    advance = flow(field, 0.5, 4)
    box = [(-pi, pi)] * 6
    return Problem(lambda x: wrap(advance(x)), box, ["point"] * 3, label, steps=80, dt=0.5, angles=range(6))


def power_grid() -> Problem:
    """Swing equations (Menck, Heitzig, Kurths and Schellnhuber, 2014), cut to a generator and a load on a stiff bus."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        generator, load, u, v = state
        line = 8 * sin(generator - load)
        return [u, v, 1 - 0.1 * u - line, -1 - 0.1 * v + line - 8 * sin(load)]

    advance = flow(field, 0.2, 4)

    def step(states: ndarray) -> ndarray:
        after = advance(states)
        return np.hstack([wrap(after[:, :2]), after[:, 2:]])

    def label(tail: ndarray) -> ndarray:
        generator, load = tail[..., 2:].mean(axis=0).T
        return np.select([load < -5, generator > 5, generator > 1], [3, 2, 1])

    box = [(-pi, pi)] * 2 + [(-15, 15)] * 2
    return Problem(step, box, ["point", "cycle", "cycle", "cycle"], label, steps=1500, dt=0.2, angles=[0, 1])


def barnacle_muscle() -> Problem:
    """The Morris–Lecar membrane (Rinzel and Ermentrout, 1989), with the Hopf parameters and a current of 90."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        v, w = state
        calcium = 4.4 * (1 + np.tanh((v + 1.2) / 18)) / 2 * (v - 120)
        opening = 0.04 * np.cosh((v - 2) / 60) * ((1 + np.tanh((v - 2) / 30)) / 2 - w)
        return [(90 - calcium - 8 * w * (v + 84) - 2 * (v + 60)) / 20, opening]

    def label(tail: ndarray) -> ndarray:
        return tail[..., 0].max(axis=0) > 0

    return Problem(flow(field, 5, 5), [(-70, 50), (0, 0.6)], ["point", "cycle"], label, steps=300, dt=5)


def cortical_column() -> Problem:
    """The neural mass of Jansen and Rit (1995), with an input of 125 Hz (Grimbert and Faugeras, 2006)."""

    def rate(v: ndarray) -> ndarray:
        return 5 / (1 + exp(0.56 * (6 - v)))

    def field(t: float, y: ndarray) -> list[ndarray]:
        return [
            *y[3:],
            325 * rate(y[1] - y[2]) - 200 * y[3] - 1e4 * y[0],
            325 * (125 + 108 * rate(135 * y[0])) - 200 * y[4] - 1e4 * y[1],
            1100 * 33.75 * rate(33.75 * y[0]) - 100 * y[5] - 2500 * y[2],
        ]

    def label(tail: ndarray) -> ndarray:
        return np.ptp(tail[..., 1] - tail[..., 2], axis=0) > 6

    box = [(0, 0.16), (5, 30), (0, 25), (-4, 4), (-400, 400), (-400, 400)]
    return Problem(flow(field, 0.01, 3), box, ["cycle", "cycle"], label, steps=800, dt=0.01)


def gene_ring() -> Problem:
    """A repressilator with an even number of genes (Strelkowa and Barahona, 2010): 8 messengers and 8 proteins."""

    def field(t: float, state: ndarray) -> ndarray:
        messenger, protein = state[:8], state[8:]
        made = 1.6 / (1 + np.roll(protein, 1, axis=0) ** 2)
        return np.vstack([made - 0.12 * messenger, 0.16 * messenger - 0.06 * protein])

    def label(tail: ndarray) -> ndarray:
        return tail[-1, :, 8::2].sum(axis=1) > tail[-1, :, 9::2].sum(axis=1)

    return Problem(flow(field, 10, 2), [(0, 14)] * 8 + [(0, 36)] * 8, ["point", "point"], label, steps=1000, dt=10)


def lateral_inhibition() -> Problem:
    """Delta–Notch signalling (Collier, Monk, Maini and Lewis, 1996), on a ring of 5 cells."""

    def field(t: float, state: ndarray) -> ndarray:
        notch, delta = state[:5], state[5:]
        signal = ((np.roll(delta, 1, axis=0) + np.roll(delta, -1, axis=0)) / 2) ** 2
        return np.vstack([signal / (0.01 + signal) - notch, 1 / (1 + 100 * notch**2) - delta])

    def label(tail: ndarray) -> ndarray:
        delta = tail[-1, :, 5:]
        return (delta + np.roll(delta, 1, axis=1)).argmin(axis=1)  # the two neighbours that are both inhibited

    return Problem(flow(field, 1, 4), [(0, 1)] * 10, ["point"] * 5, label, steps=120)


def reaction_diffusion() -> Problem:
    """The reaction–diffusion equation of Chafee and Infante (1974), with lambda = 5, on 24 inner points of (0, pi)."""

    def field(t: float, u: ndarray) -> ndarray:
        return np.diff(u, 2, axis=0, prepend=0, append=0) * (25 / pi) ** 2 + 5 * u * (1 - u * u)

    def label(tail: ndarray) -> ndarray:
        return tail[-1].mean(axis=1) > 0

    return Problem(flow(field, 0.1, 14), [(-1, 1)] * 24, ["point", "point"], label, steps=40, dt=0.1)


def ocean_boxes() -> Problem:
    """Thermohaline flow between two vessels (Stommel, 1961)."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        salinity, temperature = state
        exchange = 5 * np.abs(2 * salinity - temperature)
        return [(1 - salinity) / 6 - exchange * salinity, 1 - temperature - exchange * temperature]

    def label(tail: ndarray) -> ndarray:
        return 2 * tail[-1, :, 0] > tail[-1, :, 1]

    return Problem(flow(field, 0.25, 8), [(0, 1), (0, 1)], ["point", "point"], label, steps=120, dt=0.25)


def atmospheric_waves() -> Problem:
    """Lorenz's 1996 model with 12 sites and F = 1.5, where two waves coexist (van Kekem and Sterk, 2018)."""

    def field(t: float, x: ndarray) -> ndarray:
        ring = np.vstack([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + 1.5

    def label(tail: ndarray) -> ndarray:
        power = np.abs(np.fft.rfft(tail, axis=2)).mean(axis=0)
        return power[:, 3] > power[:, 2]

    return Problem(flow(field, 0.5, 4), [(-1, 3)] * 12, ["cycle", "cycle"], label, steps=500, dt=0.5)


def food_chain() -> Problem:
    """A resource, a consumer and a predator that may die out (McCann and Yodzis, 1994), with a capacity of 0.99."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        resource, consumer, predator = state
        grazing = 0.4 * 2.009 * consumer * resource / (resource + 0.16129)
        hunting = 0.08 * 2.876 * predator * consumer / (consumer + 0.5)
        growth = resource * (1 - resource / 0.99)
        return [growth - grazing, grazing - 0.4 * consumer - hunting, hunting - 0.08 * predator]

    def label(tail: ndarray) -> ndarray:
        return tail[-1, :, 2] > 0.1

    return Problem(flow(field, 4, 10), [(0, 1), (0, 1), (0, 1.2)], ["cycle", "chaos"], label, steps=1000, dt=4)


def rigid_body() -> Problem:
    """A rigid body under linear feedback, with two strange attractors (Leipnik and Newton, 1981)."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, y, z = state
        return [-0.4 * x + y + 10 * y * z, -x - 0.4 * y + 5 * x * z, 0.175 * z - 5 * x * y]

    def label(tail: ndarray) -> ndarray:
        return tail[..., 2].mean(axis=0) > 0

    return Problem(flow(field, 1, 12), [(-0.5, 0.5)] * 3, ["chaos", "chaos"], label, steps=400)


def two_rhythms() -> Problem:
    """Kaiser's birhythmic enzyme oscillator (Enjieu Kadji, Chabi Orou, Yamapi and Woafo, 2007)."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, v = state
        square = x * x
        return [v, 0.1 * (1 - square * (1 - square * (0.144 - 0.005 * square))) * v - x]

    def label(tail: ndarray) -> ndarray:
        return np.abs(tail[..., 0]).max(axis=0) > 3.9

    return Problem(flow(field, 0.5, 10), [(-5.5, 5.5)] * 2, ["cycle", "cycle"], label, steps=400, dt=0.5)


def smallest_reaction() -> Problem:
    """The smallest bistable chemical reaction system (Wilhelm, 2009)."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, y = state
        return [16 * y - x * x - x * y - 1.5 * x, x * x - 8 * y]

    def label(tail: ndarray) -> ndarray:
        return tail[-1, :, 0] > 2

    return Problem(flow(field, 0.2, 10), [(0, 8), (0, 6)], ["point", "point"], label, steps=120, dt=0.2)


PROBLEMS: dict[str, Problem] = {
    system.__name__: system()
    for system in (
        ring_cavity,
        cubic_map,
        fractal_edge_map,
        two_patches,
        duopoly,
        magnetic_pendulum,
        forced_pendulum,
        oscillator_ring,
        power_grid,
        barnacle_muscle,
        cortical_column,
        gene_ring,
        lateral_inhibition,
        reaction_diffusion,
        ocean_boxes,
        atmospheric_waves,
        food_chain,
        rigid_body,
        two_rhythms,
        smallest_reaction,
    )
}
