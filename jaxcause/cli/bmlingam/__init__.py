"""Three commands that take the flags and defaults of the BMLiNGAM program."""

from jaxcause.cli.bmlingam import causality, coeff, testdata
from jaxcause.cli.common import Commands


def register(commands: Commands) -> None:
    for module in (causality, coeff, testdata):
        module.register(commands)
