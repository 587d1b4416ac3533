"""The project's checks. ``nox`` alone runs lint, types and tests."""

import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests"]
ONLY_CUPY = ("tests/test_cupy.py", "tests/test_cupy_kernels.py")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # Each core has a test process.
ONE_OF_EACH_METHOD = (
    "tests/test_cross_validation.py::test_every_library",
    "tests/test_double_cv.py::test_every_library",
    "tests/test_procrustes.py::test_an_outside_model_predicts_what_cross_validation_does[jax-shape1]",
    "tests/test_pca_rank.py::test_every_library[jax-tsr-None]",
    "tests/test_classification.py::test_rates_equal_scikit_learn",
    "tests/test_uncertainty.py::test_cv_plus_equals_its_definition",
)
RUN_TIME_EXTRAS = ("cli", "dask", "plot", "sklearn")
# Where the inputs are, and where the work is sent.
EVERY_FUNCTION = (
    "--place device1 --plots",
    "--place 0-to-1",
    "--place 1-to-host",
    "--place host-to-1 --dtype float32",
)


def install(session, *packages):
    """With ``nox --no-venv`` the current environment is used as it is."""
    if session.venv_backend != "none":
        session.install(*packages)


@nox.session
def tests(session):
    """The tests on NumPy and array-api-strict."""
    install(session, "-e", ".[test]")
    session.run("pytest", "-q", "-n", "auto", *session.posargs, env=ONE_THREAD)


@nox.session
def lint(session):
    """Ruff, on all code."""
    install(session, "ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session):
    """Mypy, on the package."""
    install(session, "-e", ".", "mypy")
    session.run("mypy")


@nox.session
def backends(session):
    """The same tests on PyTorch and JAX.

    JAX compiles every operation for every shape, and takes about 20 minutes. With
    ``nox -s backends -- quick`` it runs one test of each method.
    """
    install(session, "-e", ".[test]", "torch==2.13.0", "jax")
    session.run("python", "-c", "import jax, torch")  # So that no check is skipped unseen.
    run = ("pytest", "-q", "-n", "auto")
    session.run(*run, "tests/test_gpu_readiness.py", "tests/test_torch_and_jax.py", env=ONE_THREAD)
    session.run(*run, "-m", "libraries", "--backends", "torch", env=ONE_THREAD)
    chosen = ONE_OF_EACH_METHOD if "quick" in session.posargs else ()
    session.run(*run, "-m", "libraries", "--backends", "jax", *chosen, env=ONE_THREAD)


@nox.session
def gpu(session):
    """The same tests on CuPy. It fails if there is no GPU. For CUDA 13: nox -s gpu -- cuda13."""
    install(session, "-e", f".[test,{session.posargs[0] if session.posargs else 'cuda12'}]")
    session.run("python", "-m", "xpcv", "demo", "--backend", "cupy")
    session.run("pytest", "-q", "-m", "libraries", "--backends", "cupy")
    session.run("pytest", "-q", *ONLY_CUPY)


@nox.session(venv_backend="none")
def emulated(session):
    """The real CuPy on an emulated device: the folder of cupy-on-cpu, named by XPCV_CUPY_ON_CPU.

    It shows that results are right, and counts launches. It says nothing of speed. Forcing all
    the ordinary tests onto it takes up to half an hour; with ``-- quick``, one case of each,
    and of the benchmarks only the gpu suite.
    """
    if not os.environ.get("XPCV_CUPY_ON_CPU"):
        session.skip("XPCV_CUPY_ON_CPU does not name the folder of the emulator")
    emulator = Path(os.environ["XPCV_CUPY_ON_CPU"])
    with tempfile.TemporaryDirectory() as venv:
        session.run("bash", str(emulator / "setup"), venv)

        def python(*arguments):
            session.run(str(Path(venv, "bin", "python")), *arguments, env=ONE_THREAD)

        plain = ("-m", "pytest", "-q", "-p", "tests.emulated")
        pytest = (*plain, "-n", "auto")
        python("-m", "pip", "install", "-q", "-e", ".[bench]")
        python("-m", "xpcv", "demo", "--backend", "cupy")
        python(*pytest, *ONLY_CUPY, "tests/test_gpu_readiness.py")
        python(*pytest, "-m", "libraries", "--backends", "cupy")
        forced = ("-p", "cupy_on_cpu.everything", "--backends=numpy", "--ignore-glob=*/test_cupy*")
        ordinary = "not libraries and not host"
        if "quick" in session.posargs:
            python(*pytest, *forced, "--one-case", "-m", f"{ordinary} and not long")
        else:
            python(*pytest, *forced, "-m", ordinary)
        places = EVERY_FUNCTION[: 2 if "quick" in session.posargs else None]
        check = ("-m", "tests.emulated", str(emulator / "check_xpcv.py"))
        rest = [(*check, *options.split()) for options in places]
        suites = ("--suite=gpu",) if "quick" in session.posargs else ()
        rest += [(*plain, "bench", "--benchmark-quiet", "--size=tiny", "--backend=cupy", *suites)]
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda arguments: python(*arguments), rest))


@nox.session(venv_backend="none")
def lowest(session):
    """The tests with the lowest version of each dependency that pyproject.toml allows."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *(own for name in RUN_TIME_EXTRAS for own in extras[name])]
    pinned = [own.replace(">=", "==") for own in wanted]
    with tempfile.TemporaryDirectory() as venv:
        python = str(Path(venv, "Scripts" if os.name == "nt" else "bin", "python"))
        session.run("python", "-m", "venv", venv)
        session.run(python, "-m", "pip", "install", "-q", "-e", ".[test]", *pinned)
        pytest = ("-q", "-n", "auto", "-W", "ignore::pytest.PytestDeprecationWarning")
        env = ONE_THREAD | {"SCIPY_ARRAY_API": "1"}  # Or scikit-learn 1.6's checks do not import.
        session.run(python, "-m", "pytest", *pytest, *session.posargs, env=env)


@nox.session
def bench(session):
    """The benchmarks, as in: nox -s bench -- --size quick --suite goals --backend numpy."""
    on_gpu = any("cupy" in argument for argument in session.posargs)
    install(
        session, "-e", f".[bench,{os.environ.get('XPCV_CUDA', 'cuda12')}]" if on_gpu else ".[bench]"
    )
    for library, requirement in (("torch", "torch==2.13.0"), ("jax", "jax")):
        if any(argument.endswith(library) for argument in session.posargs):
            install(session, requirement)
    saved = Path("bench/out") / time.strftime("%Y%m%d-%H%M%S.json")
    saved.parent.mkdir(exist_ok=True)
    try:
        session.run(
            "pytest", "bench", "-q", "--benchmark-quiet", f"--save={saved}", *session.posargs
        )
    finally:  # A run that fails or is stopped with Ctrl-C still reports what it finished.
        if saved.exists():
            session.run("python", "-m", "bench.report", str(saved))


@nox.session
def audit(session):
    """Derive the audit's constants, and fail if one is unsafe. For a few data sets: -- --quick."""
    install(session, "-e", ".[test]")
    session.run("python", "-m", "bench.audit", *session.posargs, env=ONE_THREAD)


@nox.session
def tune(session):
    """Measure the planner's prices, and time the named speed constants against their neighbours."""
    install(session, "-e", ".[test]")
    session.run("python", "-m", "bench.tune", *session.posargs)


@nox.session
def docs(session):
    """The API reference, from the docstrings, in site/."""
    install(session, "-e", ".[sklearn]", "pdoc")
    modules = ("xpcv", "xpcv.sklearn")
    # Classes take their public module's name, for their pickles, which hides their source files.
    quiet = {"PYTHONWARNINGS": "ignore:Cannot determine where"}
    options = ("--docformat", "numpy", "--no-show-source", "-o", "site")
    session.run("pdoc", *options, *modules, env=quiet)


@nox.session
def package(session):
    """Run the demo outside the checkout: from a built wheel, and from a git URL."""
    install(session, "build")
    source = Path.cwd()
    with tempfile.TemporaryDirectory() as name, session.chdir(name):
        session.run("python", "-m", "build", "--outdir", "dist", str(source), silent=True)
        session.run("python", "-m", "venv", "env")
        python = str(Path(name, "env", "Scripts" if os.name == "nt" else "bin", "python"))
        for target in (str(next(Path("dist").glob("*.whl"))), f"git+{source.as_uri()}"):
            for command in (
                ("pip", "install", "-q", target),
                ("xpcv", "demo"),
                ("pip", "uninstall", "-qy", "xpcv"),
            ):
                output = session.run(python, "-m", *command, external=True, silent=True)
                if command[0] == "xpcv" and not re.search(
                    r"Chosen by .*Backend: numpy", output, re.DOTALL
                ):
                    session.error(f"The demo printed:\n{output}")
