"""The text of a grid's cells."""

from typing import Any

import numpy as np

AS_NUMBER = "\0"  # In place of the text of a cell that was read straight to a number.


class Cells:
    """It is indexed as an array of str is. Cells that are ``AS_NUMBER`` have the code 0, so the
    millions of a large file are never written to, and take no memory."""

    def __init__(self, codes: np.ndarray, texts: np.ndarray) -> None:
        self.codes, self.texts, self.shape = codes, texts, codes.shape

    @classmethod
    def numbers(cls, shape: tuple[int, ...]) -> "Cells":
        return cls(np.zeros(shape, np.int32, "F"), np.array([AS_NUMBER], object))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, where: Any) -> Any:
        return self.texts[self.codes[where]]

    def add(self, texts: Any) -> np.ndarray:
        """The codes that these texts are given, in their shape."""
        first, texts = len(self.texts), np.asarray(texts, object)
        self.texts = np.concatenate([self.texts, texts.ravel()])
        return first + np.arange(texts.size).reshape(texts.shape)

    def part(self, where: Any) -> "Cells":
        return Cells(self.codes[where], self.texts)

    def transposed(self) -> "Cells":
        return Cells(self.codes.T, self.texts)
