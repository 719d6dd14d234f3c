"""The error shapes of the flexible model, each a unit-variance mixture of three normals."""

import numpy as np

from jaxcause.core.direction.mixtures import Mixture, normal

# Weights, means and variances, as printed by scripts/fit_error_shapes.py.
_FITTED = {
    "laplace": ((0.1952, 0.5633, 0.2415), (0.0, 0.0, 0.0), (0.0701, 0.6263, 2.6234)),
    "heavy_tails": ((0.6819, 0.297, 0.0211), (0.0, 0.0, 0.0), (0.2097, 1.3629, 21.4111)),
    "uniform": ((0.2048, 0.2048, 0.5905), (-1.3027, 1.3027, 0.0), (0.074, 0.074, 0.4653)),
    "two_humps": ((0.4972, 0.4972, 0.0056), (-0.8969, 0.8969, 0.0), (0.1989, 0.1989, 0.4178)),
    "mild_right_skew": (
        (0.3266, 0.5007, 0.1727),
        (-0.829, 0.0968, 1.2868),
        (0.1669, 0.4359, 1.2278),
    ),
    "strong_right_skew": (
        (0.3165, 0.4608, 0.2228),
        (-0.7768, -0.1061, 1.3232),
        (0.0222, 0.1947, 1.4235),
    ),
    "bounded_right_skew": (
        (0.1875, 0.3791, 0.4334),
        (-1.0722, -0.4332, 0.8428),
        (0.0197, 0.1559, 0.7907),
    ),
    "heavy_right_skew": (
        (0.5629, 0.3731, 0.064),
        (-0.4948, 0.3317, 2.4176),
        (0.0801, 0.3682, 4.1321),
    ),
}


def _mirror_image(name: str) -> str:
    """The shape of -e, when e has the shape `name`."""
    return name.replace("right", "left") if "right" in name else name.replace("left", "right")


def _library() -> dict[str, Mixture]:
    shapes = {"normal": normal(3)}
    for name, (weight, mean, variance) in _FITTED.items():
        shape = Mixture(np.array(weight) / sum(weight), np.array(mean), np.array(variance))
        shapes[_mirror_image(name)] = shape._replace(mean=-shape.mean)
        shapes[name] = shape
    return shapes


SHAPES = _library()
MIRROR_IMAGES = [list(SHAPES).index(_mirror_image(name)) for name in SHAPES]
# A skew's two directions share one weight. Laplace has three, as the only shape with moderately
# heavy tails and the one that the page assumes.
_WEIGHTS = {name: 3 if name == "laplace" else 0.5 if "skew" in name else 1 for name in SHAPES}
SHAPE_PRIOR = {name: weight / sum(_WEIGHTS.values()) for name, weight in _WEIGHTS.items()}
