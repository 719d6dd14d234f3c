"""Does x cause y or y cause x, with hidden confounders about? Bayesian mixed LiNGAM."""

from jaxcause.direction.all_pairs import infer_directions
from jaxcause.direction.fit import infer_direction
from jaxcause.direction.result import Direction

__all__ = ["Direction", "infer_direction", "infer_directions"]
