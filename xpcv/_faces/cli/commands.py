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
from ..._methods import selection
from ..._methods.classes.rates import default_model
from ..._methods.cross_validation import cross_validate
from ..._methods.model.fitting import fit as fit_model
from ..._methods.model_file.saving import load
from ..._methods.nested.double_cv import repeated_double_cv
from ..._methods.pca_rank.validation import pca_cross_validate
from ..._methods.permutation import permutation_test
from ..._methods.procrustes import pv_set as make_pv_set
from ..._methods.result import Columns
from ..reader import Dataset, Request, read_dataset
from . import explaining, nesting, predicting, specs
from .findings import Findings, Plot, Section, figure, heading_of
from .output import Heading, as_json, fields_of
from .running import Run, check_outputs
from .validating import validated

_SHARED = ("center", "scale", "scale_y", "method", "missing", "keep", "decision", "priors")


def _read(options: Namespace, **more: Any) -> tuple[Run, Dataset]:
    names = [own.name for own in dataclasses.fields(Request) if hasattr(options, own.name)]
    data = read_dataset(Request(**{name: getattr(options, name) for name in names} | more))
    return Run(options, f"xpcv {options.command}: {options.file.name}", data.layout), data


def _start(options: Namespace, needs_y: bool) -> tuple[Run, Dataset, dict[str, Any]]:
    """Read the data, and gather the options that the library's functions share."""
    check_outputs(options)
    shared = {
        name: getattr(options, name) for name in _SHARED if getattr(options, name, None) is not None
    }
    classes = getattr(options, "classes", False)
    if not classes and (given := {"decision", "priors"} & set(shared)):
        raise ValueError(f"--{min(given)} is for classes; pass --classes too, or drop it.")
    if getattr(options, "rule", None) == "fixed" and options.components is None:
        raise ValueError("--rule fixed takes its count from --components; pass that too.")
    run, data = _read(options, needs_y=needs_y)
    shared |= {
        "n_components": options.components,
        "sample_weight": data.weights,
        "groups": data.groups,
    }
    if "model" in options:
        is_joint = not classes or hasattr(options.select, "model")
        usual = "pls" if is_joint else default_model(options.model, shared.get("decision", "max"))
        options.model = shared["model"] = options.model or usual
    if steps := {text: specs.steps_of(text) for text in getattr(options, "preprocess", ())}:
        shared["preprocess"] = steps if len(steps) > 1 else next(iter(steps.values()))
    cv = getattr(options, "cv", None) if data.folds is None else data.folds
    return run, data, shared | ({} if cv is None else {"cv": cv})


def cv(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=True)
    run.finish(validated(run, data, shared))


def _double_cv(run: Run, data: Dataset, shared: dict[str, Any]) -> Findings:
    options = run.options
    shared |= {name: getattr(options, name) for name in ("repeats", "rule", "parsimony", "select")}
    result = run.compute(repeated_double_cv, data.X, data.y, classify=options.classes, **shared)
    return nesting.nested(result, data, options.classes)


def rdcv(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=True)
    run.finish(_double_cv(run, data, shared | {"outer": options.outer, "inner": options.inner}))


def fit(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=True)
    chooses_more = options.select is not None or isinstance(shared.get("preprocess"), dict)
    if chooses_more and options.rule in selection.FOLD_RULES:  # Only nesting gives an honest error.
        splits = shared.pop("cv", None)
        shared |= {"inner": splits} if data.folds is None else {"outer": np.asarray(splits)[None]}
        found = _double_cv(run, data, shared)
    else:
        found = validated(run, data, shared)
    if options.save is None:
        found.notes.append("Pass --save FILE.xpcv to keep the model.")
    run.finish(found)


def predict(options: Namespace) -> None:
    check_outputs(options)
    level, model = checks.fraction("level", options.level), load(options.model_file)
    run, data = _read(options, **predicting.expectations(model, options))
    run.finish(run.timed(predicting.predicted, model, data, level))


def permute(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=True)
    shared |= {
        name: getattr(options, name) for name in ("rule", "parsimony", "select", "inner", "metric")
    }
    shared |= {"n_permutations": options.permutations, "classify": options.classes}
    run.finish(nesting.permuted(run.compute(permutation_test, data.X, data.y, **shared), data))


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
            Heading(name): np.asarray(own) for name, own in (*responses.items(), *frame.items())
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
    notes = result._notes() + ["Pass --output FILE.csv to save the set."] * (options.output is None)
    found = Findings(
        answer, heading_of(result), result._columns(), notes, fields_of(result) | {"ids": data.ids}
    )
    found.output, found.sections = output, lambda: [Section("The PV-set", plots=tuple(plots))]
    run.finish(found)


def pca(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=False)
    if isinstance(shared.get("preprocess"), dict):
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
            *explaining.model_sections(model()),
            choice,
        ]

    explained = to_host(model(most).explained_variance)
    answer = (
        f"Keep {checks.counted(count, 'component')}, for {figure(100 * explained[count])}% of the "
        f"variance, by cross-validation of {checks.counted(len(data.ids), 'sample')}."
    )
    extra = {"ids": data.ids, "n_components": count, "explained_variance": explained}
    found = Findings(
        answer,
        heading_of(result),
        result._columns(),
        result._notes(),
        fields_of(result) | extra,
        count,
    )
    found.sections, found.model = sections, model
    run.finish(found)


def backends(options: Namespace) -> None:
    found = backend.backends()
    print(as_json(found) if options.json else "\n".join(map(str, found.values())))


def demo(options: Namespace) -> None:
    check_outputs(options)
    data = load_tecator()
    layout = [
        "Fat (%) of 215 meat samples from 100 near-infrared channels of a Tecator Infratec.",
        "22 spectra repeat another; each stays in the same fold as its twin.",
    ]
    run = Run(options, "xpcv demo: Tecator", layout)
    result = run.compute(cross_validate, data.X, data.y, 20, groups=data.groups)
    count = result.select()
    answer = (
        f"Quote an RMSECV of {figure(result.rmse[count])} for fat, at {count} components, from "
        "cross-validation of 215 samples."
    )
    plots = (
        Plot("Error by number of components", result, "error"),
        Plot("Held-out predictions", result, "predicted"),
    )
    found = Findings(
        answer, heading_of(result), result._columns(), result._notes(), fields_of(result), count
    )
    found.sections = lambda: [Section("The number of components", result._columns(), plots, count)]
    run.finish(found)
