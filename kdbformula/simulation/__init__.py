"""The paper's two data generators, and Monte Carlo studies of any generator."""

from kdbformula.simulation.generators import kang_schafer, shifted_normals
from kdbformula.simulation.runner import monte_carlo
from kdbformula.simulation.scores import performance

__all__ = ["kang_schafer", "monte_carlo", "performance", "shifted_normals"]
