"""Treatment effects from baseline and delta vectors."""

from jaxcause.effects.compression import compress
from jaxcause.effects.fit import fit_effects
from jaxcause.effects.importing import effects_from
from jaxcause.effects.model import EffectsModel

__all__ = ["EffectsModel", "compress", "effects_from", "fit_effects"]
