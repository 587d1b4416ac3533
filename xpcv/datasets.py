"""Real spectra to try xpcv on, and simulated ones."""

from ._data.library import simulate_library
from ._data.simulations import MultiwaySimulation, simulate_multiway, simulate_pca
from ._data.tecator import Tecator, load_tecator

__all__ = [
    "MultiwaySimulation",
    "Tecator",
    "load_tecator",
    "simulate_library",
    "simulate_multiway",
    "simulate_pca",
]
