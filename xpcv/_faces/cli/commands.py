"""What each command does."""

import dataclasses
import functools
from argparse import Namespace
from typing import Any

import numpy as np

from ..._data.tecator import load_tecator
from ..._engine.kinds import KINDS
from ..._ground import backend, checks
from ..._ground.libraries import to_host
from ..._methods.classes.rates import default_model
from ..._methods.cross_validation import cross_validate
from ..._methods.fitting import fit as fit_model
from ..._methods.loading import load
from ..._methods.nested.double_cv import repeated_double_cv
from ..._methods.pca_rank.validation import pca_cross_validate
from ..._methods.permutation import permutation_test
from ..._methods.procrustes import pv_set as make_pv_set
from ..._methods.result import Columns, figure
from ..._preprocess import registry
from ..._preprocess.grids import AUTO
from ..._preprocess.half_minimum import fills_gaps
from ..pages import explaining
from ..pages.findings import Findings, Plot, Section, heading_of
from ..pages.summary import summary_of
from ..reader import Dataset, TableRequest, read_dataset
from . import adjusting, local, nesting, picking, predicting
from .constituents import Analysis, of_each_response
from .output import Heading, as_json, fields_of, one_line
from .running import Run, check_outputs
from .validating import validated

_SHARED = (
    "center",
    "scale",
    "scale_y",
    "method",
    "missing",
    "keep",
    "decision",
    "priors",
    "balanced",
)


def _read(options: Namespace, **more: Any) -> tuple[Run, Dataset]:
    names = [
        field.name for field in dataclasses.fields(TableRequest) if hasattr(options, field.name)
    ]
    data = read_dataset(TableRequest(**{name: getattr(options, name) for name in names} | more))
    return Run(options, f"xpcv {options.command}: {options.file.name}", data.layout), data


def _start(options: Namespace, needs_y: bool) -> tuple[Run, Dataset, dict[str, Any]]:
    """Read the data, and gather the options that the library's functions share."""
    check_outputs(options)
    shared = {
        name: getattr(options, name) for name in _SHARED if getattr(options, name, None) is not None
    }
    classes = getattr(options, "classes", False)
    if not classes and (given := {"decision", "priors", "balanced"} & set(shared)):
        raise ValueError(f"--{min(given)} is for classes; pass --classes too, or drop it.")
    if getattr(options, "rule", None) == "fixed" and options.components is None:
        raise ValueError("--rule fixed takes its count from --components; pass that too.")
    steps = {
        text: registry.steps_of(text) for text in getattr(options, "preprocess", ()) if text != AUTO
    }
    run, data = _read(options, needs_y=needs_y, fills_gaps=any(map(fills_gaps, steps.values())))
    shared |= {
        "n_components": options.components,
        "sample_weight": data.weights,
        "groups": data.groups,
    }
    if "model" in options:
        is_joint = not classes or hasattr(options.select, "model")
        usual = "pls" if is_joint else default_model(options.model, shared.get("decision"))
        shared["model"] = options.model or usual
    if AUTO in getattr(options, "preprocess", ()):
        if steps:
            raise ValueError("--preprocess auto is a whole grid; pass it alone, or name the steps.")
        shared["preprocess"] = AUTO
    elif steps:
        shared["preprocess"] = steps if len(steps) > 1 else next(iter(steps.values()))
    cv = getattr(options, "cv", None) if data.folds is None else data.folds
    return run, data, shared | ({} if cv is None else {"cv": cv})


def _analyse(options: Namespace, analysis: Analysis) -> tuple[Run, Findings]:
    run, data, shared = _start(options, needs_y=True)
    return run, of_each_response(analysis, run, data, shared, options.model)


def cv(options: Namespace) -> None:
    run, findings = _analyse(options, validated)
    run.finish(findings)


def _double_cv(run: Run, data: Dataset, shared: dict[str, Any]) -> Findings:
    options, names = run.options, ("repeats", "rule", "parsimony", "select", "outer", "inner")
    shared = shared | {name: getattr(options, name) for name in names}
    result = run.compute(repeated_double_cv, data.X, data.y, classify=options.classes, **shared)
    return nesting.nested(result, data)


def rdcv(options: Namespace) -> None:
    run, findings = _analyse(options, _double_cv)
    run.finish(findings)


def fit(options: Namespace) -> None:
    local.check(options)
    if options.local:
        run, data, shared = _start(options, needs_y=True)
        findings = local.fitted(run, data, shared)
    else:
        run, findings = _analyse(options, validated)
    if options.save is None:
        findings.notes.append("Pass --save FILE.xpcv to keep the model.")
    run.finish(findings)


def predict(options: Namespace) -> None:
    check_outputs(options)
    level, model = checks.fraction("level", options.level), load(options.model_file)
    run, data = _read(options, **predicting.expectations(model, options), keeps_others=True)
    run.finish(run.timed(predicting.predicted, model, data, level, options.all_rows))


def adjust(options: Namespace) -> None:
    check_outputs(options)
    model = adjusting.adjustable(options)
    wanted: dict[str, Any] = predicting.expectations(model, options) | {"needed": None}
    wanted |= {"needs_y": True} if options.master is None else {"y": [], "needs_y": False}
    try:
        run, data = _read(options, **wanted)
    except ValueError:
        if wanted["variables"] is None:
            raise
        run, data = _read(options, **wanted | {"variables": None})  # It has wavelengths of its own.
    master = None
    if options.master is not None:
        master = read_dataset(TableRequest(options.master, **wanted, id=options.id))
        run.layout += master.layout
        run.say("\n".join(map(one_line, master.layout)) + "\n")
    run.finish(run.timed(adjusting.adjusted, model, data, master, options))


def pick(options: Namespace) -> None:
    check_outputs(options)
    model, wanted = None, {"is_for_model": True}
    if options.model_file is not None:
        if options.preprocess is not None:
            raise ValueError("--preprocess does not go with a model, which has its own; drop it.")
        wanted = predicting.expectations(model := load(options.model_file), options)
    run, data = _read(options, **wanted, keeps_others=True)
    run.finish(run.timed(picking.picks, model, data, options))


def _permutations(run: Run, data: Dataset, shared: dict[str, Any]) -> Findings:
    options, names = run.options, ("rule", "parsimony", "select", "inner", "metric", "rotate")
    shared = shared | {name: getattr(options, name) for name in names}
    shared |= {"n_permutations": options.permutations, "classify": options.classes}
    return nesting.permuted(run.compute(permutation_test, data.X, data.y, **shared), data)


def permute(options: Namespace) -> None:
    run, findings = _analyse(options, _permutations)
    run.finish(findings)


def pv_set(options: Namespace) -> None:
    supervised = KINDS[options.model or "pls"].supervised
    run, data, shared = _start(options, needs_y=supervised)
    y = data.y if supervised else None
    result = run.compute(make_pv_set, data.X, y, scope=options.scope, **shared)

    def output() -> Columns:
        frame = result.to_frame()
        responses = {} if data.y is None else data.y.to_frame() if data.y.ndim == 1 else data.y
        # Two variables may have one label, so their columns go by objects that never compare equal.
        columns = {
            Heading(name): np.asarray(column)
            for name, column in (*responses.items(), *frame.items())
        }
        return {frame.index.name or "id": data.ids} | columns

    plots = [Plot("The samples, and the PV-set", result, "spectra", {"source": data.X})]
    if result.D is not None:
        plots += [
            Plot("How each fold's model differs", result, kind) for kind in ("heatmap", "box")
        ]
    count = checks.counted(result.model.n_components, "component")
    samples = checks.counted(len(data.ids), "sample")
    answer = f"This pseudo-validation set of {samples} validates models of up to {count}."
    notes = (
        result._notes()
        + result._split_notes()
        + ["Pass --output FILE.csv to save the set."] * (options.output is None)
    )
    findings = Findings(
        answer, heading_of(result), result._columns(), notes, fields_of(result) | {"ids": data.ids}
    )
    findings.output, findings.sections = output, lambda: [Section("The PV-set", plots=tuple(plots))]
    run.finish(findings)


def pca(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=False)
    if isinstance(shared.get("preprocess"), dict | str):
        raise ValueError(
            "--preprocess has several candidates, but PCA has no response to choose by; pass one."
        )
    schemes = {
        name: getattr(options, name)
        for name in ("scheme", "imputation", "max_iter", "column_groups")
    }
    result = run.compute(pca_cross_validate, data.X, **shared, **schemes)
    count, most = result.select(), len(result._total) - 1
    shared.pop("cv", None)

    @functools.cache
    def model(components: int = count) -> Any:
        return run.compute(fit_model, data.X, model="pca", **shared | {"n_components": components})

    def sections() -> list[Section]:
        plots = [Plot("PRESS by number of components", result, "press")]
        plots += [Plot("The statistic", result, "statistic")] * (result.statistic is not None)
        choice = Section("The number of components", result._columns(), tuple(plots), count)
        return [
            explaining.variance_section(model(most), count),
            *explaining.model_sections(model(), data.X),
            choice,
        ]

    explained = to_host(model(most).explained_variance)
    answer = (
        f"Keep {checks.counted(count, 'component')}, for {figure(100 * explained[count])}% of the "
        f"variance, by cross-validation of {checks.counted(len(data.ids), 'sample')}."
    )
    extra = {"ids": data.ids, "n_components": count, "explained_variance": explained}
    findings = Findings(
        answer,
        heading_of(result),
        result._columns(),
        result._notes() + result._split_notes(),
        fields_of(result) | extra,
        count,
    )
    findings.sections, findings.model = sections, model
    findings.summary = lambda: summary_of(model())
    run.finish(findings)


def backends(options: Namespace) -> None:
    statuses = backend.backends()
    print(as_json(statuses) if options.json else "\n".join(map(str, statuses.values())))


def demo(options: Namespace) -> None:
    check_outputs(options)
    data = load_tecator()
    layout = ["Fat (%) of 215 meat spectra from 100 near-infrared channels of a Tecator Infratec."]
    run = Run(options, "xpcv demo: Tecator", layout)
    run.finish(run.compute(_demonstrated, data.X, data.y))


def _demonstrated(X: np.ndarray, y: np.ndarray, **options: Any) -> Findings:
    """Without pandas, which a plain install lacks."""
    result = cross_validate(X, y, 20, **options)
    nested = repeated_double_cv(X, y, 20, repeats=5, outer=10, inner="reuse", **options)
    count, (low, high) = result.select(), to_host(nested.nested_rmse_interval)
    answer = (
        f"Quote an RMSEP of {figure(nested.nested_rmse)} for fat (approximate 95% interval "
        f"{figure(low, 2)} to {figure(high, 2)}), at {count} components, from 5 repetitions of "
        "10-fold double cross-validation."
    )
    plots = (
        Plot("Error by number of components", result, "error"),
        Plot("Held-out predictions", result, "predicted"),
    )
    notes = result._notes() + [note.partition(" --no-groups")[0] for note in result._split_notes()]
    fields = fields_of(result) | nesting.figures(nested)
    findings = Findings(answer, heading_of(result), result._columns(), notes, fields, count)
    findings.sections = lambda: [
        Section("The number of components", result._columns(), plots, count)
    ]
    return findings
