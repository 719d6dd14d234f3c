"""Does x cause y or y cause x, with hidden confounders about? Bayesian mixed LiNGAM."""

from jaxcause.direction.infer import infer_direction, infer_directions
from jaxcause.direction.result import Direction

__all__ = ["Direction", "infer_direction", "infer_directions"]
