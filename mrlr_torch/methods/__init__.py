"""The methods by name, and all that lies between their settings and an image.

The command line imports this package, so importing it must not import torch.
"""

from mrlr_torch.methods import builtin  # noqa: F401  (it fills the catalogue)
from mrlr_torch.methods.catalogue import CATALOGUE, NETWORK, method
from mrlr_torch.methods.settings import Method

__all__ = ["Method", "method"]

WEIGHTS = {name: tuple(entry.weights) for name, entry in CATALOGUE.items() if name != NETWORK}
"""The names of the weights of each built-in method that needs no trained network."""
