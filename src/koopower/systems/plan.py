"""How many calls of a simulator go to each purpose: as ``N`` has it, or within a ``budget``."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

from koopower.checks import MAX_ROWS, one_of, whole_number
from koopower.data.dataset import MIN_PAIRS
from koopower.errors import InputError

SAMPLINGS = ("auto", "uniform", "adaptive")
LATER_ROUNDS = (0.2, 0.2)  # of the training pairs
TEST_PAIRS, FEWEST_VALIDATION_PAIRS = 20_000, 4000
PATHS, PATH_STEPS = 1024, 20  # half of them choose among forecasts, and half test them
TRIAL_STATES = 33  # and some more, so that they are not as many as the coordinates; each is advanced twice
LEAST_BUDGET, MOST_VERIFIED = 1000, 10**6
# Shares of a budget: for each of validation, test and paths; to confirm attractors; and to verify, if that is asked.
HELD_OUT, CONFIRMING, VERIFYING = 0.05, 0.02, 0.25


@dataclass(frozen=True)
class Plan:
    """The training pairs come in ``rounds`` of so many. Those after the first are ``placed`` wherever they can be, or
    else only where the step has attractors. They are ``optional`` if they are made only while the step is in doubt.

    So many pairs are for ``validation`` and the ``test``, beside the ``paths``. The labels of so many fresh states are
    ``verified``. The last ``reserve`` calls of a ``budget`` are kept for that, and for confirming attractors.
    """

    rounds: tuple[int, ...]
    placed: bool = False
    optional: bool = False
    validation: int = FEWEST_VALIDATION_PAIRS
    test: int = TEST_PAIRS
    paths: int = PATHS
    verified: int = 0
    budget: int | None = None
    reserve: int = 0

    @classmethod
    def uniform(cls, count: int) -> Self:
        count = whole_number("N", count, MIN_PAIRS, MAX_ROWS)
        return cls((count,), validation=min(max(count // 5, FEWEST_VALIDATION_PAIRS), TEST_PAIRS))

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Plan":
        """Read the keys of ``train.yaml``. A run that an earlier release stored has no budget and verifies nothing."""
        keys = config["system"]
        sampling = one_of("system.sampling", keys.get("sampling", "uniform"), SAMPLINGS)
        verified = whole_number("system.verify", keys.get("verify") or 0, 0, MOST_VERIFIED)
        if verified and keys.get("input_box"):
            raise InputError(
                "system.verify cannot be used with inputs, which move states between basins. Leave it out."
            )
        obstacle = _obstacle(config)
        if obstacle and sampling == "adaptive":
            raise InputError(f"system.sampling=adaptive cannot be used {obstacle}")
        in_rounds = sampling != "uniform" and not obstacle
        if keys.get("budget") is not None:
            return cls._within_budget(config, in_rounds, sampling == "adaptive", verified)

        plan = cls.uniform(keys["N"] if config["N"] is None else config["N"])
        (count,), optional = plan.rounds, sampling == "auto"
        may_add = config["N"] is None and config["solver"].get("steering")  # an N that was asked for is kept to
        in_rounds &= not optional or bool(may_add)
        later = [int(share * count) for share in LATER_ROUNDS if in_rounds]
        first = count if optional else whole_number("N", count, 2 * MIN_PAIRS if later else 1) - sum(later)
        return cls((first, *later), sampling == "adaptive", optional, plan.validation, verified=verified)

    @classmethod
    def _within_budget(cls, config: dict[str, Any], in_rounds: bool, placed: bool, verified: int) -> "Plan":
        budget = whole_number("system.budget", config["system"]["budget"], LEAST_BUDGET, MAX_ROWS)
        if config["N"] is not None:
            raise InputError("N follows from system.budget. Leave out one of the two.")
        if _has_several_processes(config):
            raise InputError("system.budget cannot be kept by several processes, which each simulate. Use one device.")
        held_out = min(int(HELD_OUT * budget), TEST_PAIRS)
        paths, reserve = max(held_out // PATH_STEPS, 4), int((CONFIRMING + VERIFYING * bool(verified)) * budget)
        count = budget - reserve - 2 * held_out - paths * PATH_STEPS - 4 * TRIAL_STATES
        later = [int(share * count) for share in LATER_ROUNDS if in_rounds]
        return cls((count - sum(later), *later), placed, False, held_out, held_out, paths, verified, budget, reserve)

    @property
    def needs_simulator(self) -> bool:
        """Whether a run is incomplete if it has only its first round."""
        return bool(self.verified or (len(self.rounds) > 1 and not self.optional))

    def next_round(self, pairs: int, calls: int) -> int:
        """Return how many training pairs to add to so many, after so many ``calls``."""
        wanted = next((total - pairs for total in accumulate(self.rounds) if total > pairs), 0)
        return max(0, min(wanted, self.left(calls) - self.reserve))

    def left(self, calls: int) -> int:
        return (self.budget or 2**62) - calls


def _has_several_processes(config: dict[str, Any]) -> bool:
    return bool(config["trainer"]["devices"] not in (1, "auto") or config["trainer"]["num_nodes"] != 1)


def _obstacle(config: dict[str, Any]) -> str | None:
    """Return why pairs cannot be placed, if they cannot."""
    if _has_several_processes(config):
        return "with several processes, which must all draw the same pairs. Set trainer.devices=1."
    if config["system"].get("input_box"):
        return "with inputs: no attractor tells which inputs to try. Leave out one of the two."
    if config.get("reversible"):
        return "with reversible=true, whose states must be drawn alike. Leave out one of the two."
    return None
