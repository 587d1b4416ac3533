"""Real spectra to try xpcv on, and the simulations of the papers that it implements."""

from ._data.simulations import MultiwaySimulation, simulate_multiway, simulate_pca
from ._data.tecator import Tecator, load_tecator

__all__ = ["MultiwaySimulation", "Tecator", "load_tecator", "simulate_multiway", "simulate_pca"]
