"""The schemes, by the value of ``solver.network``. A new scheme is one more line here."""

from koopower.checks import one_of
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.training.schemes.base import Scheme
from koopower.training.schemes.fixed import FixedDictionary
from koopower.training.schemes.paper import TwoFits
from koopower.training.schemes.reversible import ReversibleTrunk
from koopower.training.schemes.shared import SharedTrunk
from koopower.training.settings import Settings

SCHEMES: dict[str, type[Scheme]] = {"trunk": SharedTrunk, "separate": TwoFits, "polynomial": FixedDictionary}


def build_scheme(settings: Settings, schema: Schema) -> Scheme:
    kind = SCHEMES[one_of("solver.network", settings.solver.network, SCHEMES)]
    if not settings.reversible:
        return kind(settings, schema)
    refusal = "reversible=true cannot be used"
    if kind != SharedTrunk:
        name = settings.solver.name
        raise InputError(f"{refusal}: solver={name} has no Ritz step for it. Use solver=fast or solver=adamw.")
    if schema.delays > 1:
        raise InputError(f"{refusal}: a window of delays would run backwards too. Set delays=1, and raise lag instead.")
    if schema.inputs is not None:
        raise InputError(f"{refusal}: inputs drive a system out of equilibrium. Leave out one of the two.")
    return ReversibleTrunk(settings, schema)
