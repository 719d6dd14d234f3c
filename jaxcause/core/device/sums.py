"""Sums of a few terms, in the form that each device's compiler handles well."""

from jaxtyping import Array, Float

from jaxcause.core.device.hardware import is_cpu


def add_up(terms: Float[Array, "term *rest"]) -> Float[Array, " *rest"]:
    """The sum over a short first axis.

    Written out, it joins the CPU kernel that makes the terms. A GPU does that for a reduction too,
    and takes minutes to compile written-out sums of such sums.
    """
    return sum(terms[1:], terms[0]) if is_cpu() else terms.sum(axis=0)
