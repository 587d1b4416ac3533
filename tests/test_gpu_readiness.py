"""What can be checked of the engine's fitness for a GPU without one."""

import ast
import inspect
from pathlib import Path

import array_api_strict
import pytest

import xpcv
from xpcv._engine import imputation, projection, rotations, secular, wold
from xpcv._engine.fit import fit
from xpcv._engine.kinds import KINDS, REGRESSIONS, Settings
from xpcv._engine.peeled import Elimination, PeeledGram, PeeledKernel, Rotation, peel_columns
from xpcv._engine.sample_space import FactorSpace, KernelSpace, Training
from xpcv._engine.space import ColumnFactors
from xpcv._engine.variable_space import Covariance, VariableSpace, row_sums

PACKAGE = Path(xpcv.__file__).parent
N, P, R, A = 12, 8, 2, 3
SPACES = [
    "kernel",
    "eliminated",
    "factor",
    "scaled factor",
    "secular",
    "refined",
    "own gram",
    "changed rows",
    "one row",
]
CASES = [
    (space, rule)
    for space in SPACES
    for rule in REGRESSIONS
    if space not in ("kernel", "eliminated") or not KINDS[rule].needs_variables
]


class Matrix:
    def __init__(self, x):
        self.x = x

    def left(self, U, squared=False):
        return U @ (self.x**2 if squared else self.x)

    def right(self, V):
        return V @ self.x.T

    def block(self):
        return self.x


def run_engine(xp, ones, kind, rule_name, S, fixed_shapes=True):
    """A whole fit of S models on arrays whose values do not matter."""
    training = Training(ones(S, N), ones(S, 1, 1), N - 2, ones(1, R, N), True, ones(N))
    if kind == "kernel":
        gram = PeeledGram.of(*peel_columns(ones(N, P), ones(N, 2)))
        space = KernelSpace(xp, training, PeeledKernel.of(xp, gram, ones(N, 2)))
    elif kind == "eliminated":
        rows = Elimination(ones(N, 2), [0, 3, 1], ones(2, N - 1, 3), ones(2, N))
        both = rows.of(xp, ones(N, P))
        kernel = PeeledKernel.of(xp, rows.blocks(xp, both @ both.T), rows.basis)
        space = KernelSpace(xp, training, kernel)
    elif kind in ("factor", "scaled factor", "secular", "refined"):
        space = FactorSpace(xp, training, Matrix(ones(N, P)))
        space.by_svd = kind != "refined"
        if kind == "scaled factor":
            factors = ColumnFactors(ones(S, 1, 1, P), True, ones(P))
            space.multiply_columns(factors, space.X, ones(P), ones(P))
        if kind == "secular":
            space.compact, space.leave_one_out = ones(N, P), (ones(P), ones(S, P))
    else:
        c = 1 if kind == "one row" else 3
        rows, weights = ones(S, c, P), ones(S, c)
        rotation = Rotation(ones(P, 2), ones(2, P))
        rows = rotation.of(rows)
        removed = row_sums(xp, rows, ones(S, 1, R, c), weights, weights, True)
        whole = row_sums(xp, ones(1, N, P), ones(1, 1, R, N), ones(1, N), ones(1, N), True)
        common, changed = (
            Covariance(ones(P), 0.0, ones(), ones(P, P), ones(P)),
            (rows, weights),
        )
        if kind == "own gram":
            common, changed = Covariance(ones(P, P), ones(P), ones(), rotation.matrix(xp)), None
            removed = removed._replace(xx=rows.mT @ rows)
        space = VariableSpace(xp, common, whole, removed, changed, ones(S, 1, 1), ones(1, R), True)
        space.unrotate = KINDS[rule_name].needs_variables
    keeps = xp.astype(ones(S, A), xp.int32 if "jax" in xp.__name__ else xp.int64)
    model = KINDS[rule_name].keeping(keeps) if rule_name == "spls" else KINDS[rule_name]
    settings = Settings(
        A,
        True,
        (4, 2),
        keeps_weights=True,
        fixed_shapes=fixed_shapes,
        effort=2,
        provisional=True,
        looks_ahead=True,
    )
    audit = fit(space, model, settings, ones(S, 1, 1))[1]
    return audit.components.scores, audit.error, audit.ran_out


def run_the_rest(xp, ones, S):
    out = [projection.residual_squares(xp, ones(S, P), ones(1, S, A), ones(1, A, P), ones(1, A, A))]
    kept = rotations.last_of(xp, ones(S, 1, A))
    weights = rotations.summed_weights(xp, kept, ones(S, 1, P), ones(S, 1, A), ones(S, A, P))
    out.append(rotations.realigned(xp, ones(S, A, A), weights, None))
    out += secular.downdate(xp, ones(P), ones(S, P), A)
    out += wold.refine(xp, ones(7, S, P), ones(7, 7, S), ones(7, S), 2)
    for method in ("tri", "pmp", "tsr", "cekf", "cekf-meda"):
        rest = (ones(S, 2, 1), ones(S, A, P), ones(S, A), ones(S, 1, P), None)
        out.append(imputation.press_by_cell(xp, method, ones(S, 2, P), *rest))
        rest = (ones(S, 2, 1), ones(S, 4, A, 2), ones(S, A), ones(S, 4, N, 2), None)
        out.append(imputation.press_by_group(xp, method, ones(S, 4, 2, 2), *rest))
    return out


def count_operations(run):
    """Run on PyTorch's meta device, where reading any value raises; count what is dispatched."""
    torch = pytest.importorskip("torch")
    import array_api_compat.torch as xp
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += not function.is_view
            return function(*args, **(kwargs or {}))

    with Counter() as counter:
        run(xp, lambda *shape: torch.ones(shape, dtype=torch.float64, device="meta"))
    return counter.count


@pytest.mark.parametrize(("space", "rule"), CASES)
def test_no_value_is_read_and_operations_do_not_grow_with_the_batch(space, rule):
    few, many = (
        count_operations(lambda xp, ones, S=S: run_engine(xp, ones, space, rule, S))
        for S in (4, 400)
    )
    assert 0 < few == many


def test_nor_in_the_rest_of_the_engine():
    few, many = (
        count_operations(lambda xp, ones, S=S: run_the_rest(xp, ones, S)) for S in (4, 400)
    )
    assert 0 < few == many


@pytest.mark.parametrize(("space", "rule"), CASES)
def test_jax_can_trace_the_engine(space, rule):
    jax = pytest.importorskip("jax")
    shapes = jax.eval_shape(
        lambda one: run_engine(
            jax.numpy, lambda *shape: one + jax.numpy.zeros(shape), space, rule, 4
        ),
        1.0,
    )
    assert shapes[0].shape[:3] == (4, 1, A)


def namespace_calls():
    """Each ``xp.name(...)`` or ``xp.linalg.name(...)`` in the package."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call):
                parts = ast.unparse(node.func).split(".")
                if "xp" in parts[:-1] and all(
                    part.isidentifier() for part in parts[parts.index("xp") :]
                ):
                    yield f"{path.name}:{node.lineno}", parts[parts.index("xp") + 1 :], node


@pytest.mark.parametrize("library", ["strict", "cupy"])
def test_every_call_binds(library):
    namespace = array_api_strict
    if library == "cupy":
        pytest.importorskip("cupy")
        import array_api_compat.cupy as namespace
    calls = list(namespace_calls())
    assert len(calls) > 200
    for where, names, call in calls:
        # These wait for the GPU, to learn a shape or to index by a mask.
        assert names[-1] not in ("clip", "nonzero", "repeat"), where
        assert not names[-1].startswith("unique"), where
        function = namespace
        for name in names:
            function = getattr(function, name)
        try:
            signature = inspect.signature(function)
        except ValueError:  # A ufunc; strict checks those.
            continue
        signature.bind(*call.args, **{keyword.arg: None for keyword in call.keywords})
