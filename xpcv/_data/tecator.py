"""The Tecator meat spectra."""

from dataclasses import dataclass

import numpy as np

from .._ground.storage import public


@public("xpcv.datasets")
@dataclass(frozen=True, repr=False, eq=False)
class Tecator:
    """Near-infrared spectra of 215 meat samples, from a Tecator Infratec Food and Feed Analyzer.

    Attributes
    ----------
    X : array (215, 100)
        Absorbances.
    y : array (215,)
        Fat, in percent.
    Y : array (215, 3)
        The responses ``names``: moisture, fat and protein.
    names : tuple of str
    wavelengths : array (100,)
        Nominal, evenly spaced from 850 to 1050 nm.
    groups : int array (215,)
        22 spectra repeat another, and share its group. Pass ``groups=`` or they leak.
    train : bool array (215,)
        The first 172 rows, the customary training set.
    permission : str
        The note that must stay attached to the data.
    """

    X: np.ndarray
    y: np.ndarray
    Y: np.ndarray
    names: tuple[str, ...]
    wavelengths: np.ndarray
    groups: np.ndarray
    train: np.ndarray
    permission: str

    def __repr__(self) -> str:
        return f"Tecator: 215 spectra with {', '.join(self.names)}.\n{self.permission}"


def load_tecator() -> Tecator:
    """Load the Tecator data, which ship with xpcv. They are in the public domain."""
    from importlib.resources import files

    lines = (files(__package__) / "tecator.csv").read_text("utf-8").splitlines()
    note = " ".join(line[2:] for line in lines[: lines.index("#")])
    header, *rows = (line for line in lines if not line.startswith("#"))
    values = np.loadtxt(rows, delimiter=",")
    Y, X = values[:, :3].copy(), values[:, 3:].copy()
    _, first, repeated = np.unique(X, axis=0, return_index=True, return_inverse=True)
    groups = np.unique(first[repeated], return_inverse=True)[1]
    names, wavelengths = tuple(header.split(",")[:3]), np.linspace(850, 1050, X.shape[1])
    return Tecator(X, Y[:, 1].copy(), Y, names, wavelengths, groups, np.arange(len(X)) < 172, note)
