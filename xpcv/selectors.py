"""Ways to search for variables, for ``select_variables`` and for ``select=``.

A selector is any object with a method ``search(trials)``. It asks the ``Trials`` for batches of
models, and returns a ``Path``. It may also have ``bytes_for_each_set(n, p)``, the memory that its
own arrays take, which sets how many calibration sets it is given at once.
"""

from ._methods.variables.selectors.cars import CARS
from ._methods.variables.selectors.eliminate import Eliminate
from ._methods.variables.selectors.given import Subsets
from ._methods.variables.selectors.intervals import Intervals
from ._methods.variables.selectors.sparse import Sparse
from ._methods.variables.selectors.uve import UVE
from ._methods.variables.trials import Path, Scores, Trials

__all__ = ["CARS", "UVE", "Eliminate", "Intervals", "Path", "Scores", "Sparse", "Subsets", "Trials"]
