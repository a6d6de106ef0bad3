"""Ready models, which guess their starts from the data and join by + and *.

Each parameter may be left out, or given as a number (its start) or a `Param`. A `Param` with no
value is still guessed. `prefix` goes before the names of the parameters.
"""

from torchfit.models.base import prefixed
from torchfit.models.peaks import Gaussian, Lorentzian, PseudoVoigt, Voigt
from torchfit.models.spots import Gaussian2D
from torchfit.models.steps import Logistic, Step
from torchfit.models.trends import Constant, DampedSine, ExponentialDecay, Polynomial, PowerLaw

__all__ = [
    "Constant",
    "DampedSine",
    "ExponentialDecay",
    "Gaussian",
    "Gaussian2D",
    "Logistic",
    "Lorentzian",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Step",
    "Voigt",
    "prefixed",
]
