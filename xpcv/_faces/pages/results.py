"""The page of a result in Python."""

from typing import Any

from ..._ground.files import replacing
from ..._methods.classes.classifier import Classifier
from ..._methods.local.model import LocalModel
from ..._methods.model.evaluation import Evaluation
from ..._methods.model.model import Model
from ..._methods.nested.results import RepeatedDoubleClassCV, RepeatedDoubleCV
from ..._model_file.archive import as_path
from ..plots import kinds_of
from . import explaining, local
from .checking import check_section
from .findings import Findings, Plot, Section, heading_of, require_page
from .html_page import render
from .nested import nested_sections
from .summary import summary_of


def _model_of(result: Any) -> Any:
    is_model = isinstance(result, Model | Classifier | LocalModel)
    return result if is_model else result.model if _is_nested(result) else None


def _is_nested(result: Any) -> bool:
    return isinstance(result, RepeatedDoubleCV | RepeatedDoubleClassCV)


def _sections(result: Any, X: Any) -> list[Section]:
    if members := result._members():
        names = explaining.response_names(result, len(members))
        return [
            section._replace(heading=f"{name}: {section.heading}")
            for name, member in zip(names, members)
            for section in _sections(member, X)
        ]
    if _is_nested(result):
        return nested_sections(result, X)
    if isinstance(result, LocalModel):
        return local.sections(result, X)
    if isinstance(result, Model | Classifier):
        return explaining.model_sections(result, X)
    if isinstance(result, Evaluation) and result._checks is not None:
        return [check_section(result._checks)]
    plots = tuple(Plot(kind.capitalize(), result, kind) for kind in kinds_of(result))
    return [Section("The result", result._columns(), plots, digits=None)]


def write(result: Any, path: Any, X: Any) -> None:
    require_page(target := as_path(path), "path")
    model, notes = _model_of(result), result._remarks()
    summary = [] if model is None else summary_of(model, result if _is_nested(result) else None)
    findings = Findings("", "", {}, [note for note in notes if note not in summary], {})
    if not summary:  # Its first remarks are its answer.
        answers = [note for note in result._notes() if note in findings.notes]
        findings.answer = "\n".join(answers)
        findings.notes = [note for note in findings.notes if note not in answers]
    page = render(
        heading_of(result), summary, findings, findings.cautions, _sections(result, X), [], {}
    )
    with replacing(target) as file:
        file.write(page)
