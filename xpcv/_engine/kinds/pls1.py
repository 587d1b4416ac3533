"""A PLS model for each response."""

from .pls import PLS


class PLS1(PLS):
    name = "pls1"
    separate = True
    weighs_responses = False

    def for_two_classes(self) -> PLS:
        return PLS()
