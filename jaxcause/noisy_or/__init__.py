"""Noisy-OR: how strong each of several causes is, when any one can trigger the event."""

from jaxcause.noisy_or.fit import fit_noisy_or
from jaxcause.noisy_or.result import LackOfFit, NoisyOrFit

__all__ = ["LackOfFit", "NoisyOrFit", "fit_noisy_or"]
