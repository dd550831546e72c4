"""The schemes, by the value of ``solver.network``. A new scheme is one more line here."""

from koopower.training.schemes.base import Scheme
from koopower.training.schemes.fixed import FixedDictionary
from koopower.training.schemes.paper import TwoFits
from koopower.training.schemes.shared import SharedTrunk

SCHEMES: dict[str, type[Scheme]] = {"trunk": SharedTrunk, "separate": TwoFits, "polynomial": FixedDictionary}
