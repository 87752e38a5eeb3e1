"""Prebuilt estimating functions. Each can be solved alone or be a block in a stack."""

from jaxmest.equations.effects import aipw, gcomp, ipw, tmle, wr_aipw
from jaxmest.equations.generalized_linear import glm

__all__ = ["aipw", "gcomp", "glm", "ipw", "tmle", "wr_aipw"]
