"""The commands and their options."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ..._batch.arguments import METHODS
from ..._batch.gaps import MISSING
from ..._batch.local.search import DISTANCES
from ..._engine.discriminant import DECISIONS
from ..._engine.imputation import IMPUTATIONS
from ..._engine.kinds import REGRESSIONS, WITH_PV_SETS
from ..._ground.backend import NAMES
from ..._methods import cross_validation, procrustes, selection
from ..._methods.model.adjusting import METHODS as TRANSFERS
from ..._methods.pca_rank.validation import SCHEMES
from ..._preprocess import registry
from ..._version import __version__
from . import specs


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'.")


def _separator(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return text


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _add_reading(command: argparse.ArgumentParser, to_fit: bool = True) -> None:
    command.add_argument("file", type=Path, help="CSV, TSV, xlsx, Parquet, .mat, .npy or .npz")
    add = command.add_argument_group(
        "reading", "COLUMNS are names, @positions from 1, first:last, or lists of them."
    ).add_argument
    add(
        "--y",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="the responses, or a variable of the file",
    )
    add(
        "--x",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="the variables; 'rest' for all other numbers",
    )
    add("--y-file", type=Path, metavar="FILE", help="another file that holds the responses")
    add("--sheet", metavar="NAME", help="the worksheet or variable of X")
    add("--y-sheet", metavar="NAME", help="the worksheet or variable of the responses")
    add("--match", choices=["id", "order"], help="how their rows pair with those of X")
    add("--id", metavar="COLUMN", help="the samples' names")
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="IDS",
        help="samples to leave out: ids, or COLUMN=VALUE",
    )
    add("--exact-labels", action="store_true", help="NA, and each spelling, is a label of its own")
    add("--transpose", action=argparse.BooleanOptionalAction, help="each column is a sample")
    add(
        "--header-rows",
        type=_whole,
        metavar="N",
        help="how many rows are headers, not counting a title",
    )
    add("--separator", type=_separator, metavar="CHAR", help="a character, tab or space")
    add("--decimal", choices=[".", ","], metavar="CHAR", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    if not to_fit:
        return
    add("--weights", metavar="COLUMN", help="sample weights")
    grouping = command.add_mutually_exclusive_group().add_argument
    grouping("--groups", metavar="COLUMN", help="labels of samples that must stay together")
    grouping("--group-duplicates", action="store_true", help="take identical spectra as the groups")
    grouping("--no-groups", action="store_true", help="do not look for replicates to keep together")


def _add_running(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--backend", choices=[*NAMES, "auto"], help="default: numpy")
    add("--threads", type=int, metavar="N")
    add("--seed", type=_whole, default=0, help="of the splits (default: 0)")
    _add_showing(command)


def _add_showing(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--json", action="store_true", help="print only the result's fields, as JSON")
    add("--report", type=Path, metavar="FILE.html", help="write one page with plots and settings")


def _analysis(commands: Any, name: str, summary: str, models: Any, default_cv: str | None) -> Any:
    command = commands.add_parser(name, help=summary, description=summary)
    _add_reading(command)
    add = command.add_argument
    add("--components", type=int, metavar="A", help="the most to try (default: up to 20)")
    if default_cv is not None:
        either = command.add_mutually_exclusive_group().add_argument
        either("--cv", type=specs.split, help=f"{specs.SPLITS} (default: {default_cv})")
        either("--folds", metavar="COLUMN", help="a fold label for each sample")
    if models:
        add("--model", choices=models, help="default: pls, with a model for each response")
        command.set_defaults(select=None)
        add("--scale-y", action="store_true", help="divide each response by its sd")
    add("--scale", action="store_true", help="divide each variable by its sd")
    add("--pareto", dest="scale", action="store_const", const="pareto", help="or by its root")
    add("--no-center", dest="center", action="store_false")
    add("--method", choices=METHODS, default="auto")
    output = "the PV-set" if name == "pv-set" else "the result's table"
    add("--output", type=Path, metavar="FILE", help=f"write {output}: .csv, .tsv or .xlsx")
    if name != "pv-set":
        add(
            "--preprocess",
            type=specs.steps,
            action="append",
            default=[],
            metavar="STEPS",
            help=f"{registry.SPELLINGS}; give several to choose among them, or auto for a grid",
        )
        add(
            "--missing",
            choices=MISSING,
            default="raise",
            help="skip: fit on the cells that are there, and only predict samples with no response",
        )
    _add_running(command)
    return add


def _add_choosing(add: Any, rules: Sequence[str], usual: str) -> None:
    add("--classes", action="store_true", help="--y is a column of class labels")
    add("--decision", choices=DECISIONS, help="how a class is picked (default: mahalanobis)")
    add("--priors", choices=["equal", "training"], help="for centroid and mahalanobis")
    add("--rule", choices=rules, default=usual, help=f"how to choose the count (default: {usual})")
    add("--parsimony", type=float, default=1.0, help="standard errors for that rule (default: 1)")
    add(
        "--select",
        type=specs.selector,
        metavar="SEARCH",
        help=f"choose variables: {specs.SELECTORS}",
    )
    add("--keep", type=specs.counts, metavar="N,N", help="variables in each component of spls")


def _add_local(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "local models", "Of several values the best is chosen."
    ).add_argument
    add("--local", action="store_true", help="give each new sample a model of its nearest ones")
    add("--neighbours", type=specs.counts, metavar="K,K", help="default: 50,100,200")
    add(
        "--h",
        type=specs.sharpness,
        metavar="H,H",
        help="how slowly their weights fall, or equal (default: 1,2,4)",
    )
    add("--distance", choices=DISTANCES, help="default: scores")
    add("--scores", type=specs.counts, metavar="N,N", help="for that distance (default: 15)")
    add(
        "--average",
        type=specs.counts,
        metavar="FIRST,LAST",
        help="blend these counts of components",
    )


def _add_adjust(commands: Any) -> None:
    summary = "correct a saved model from reference values, or move it to another instrument"
    command = commands.add_parser("adjust", help=summary, description=summary)
    add = command.add_argument
    add("model_file", type=Path, metavar="model", help="it is left as it is")
    _add_reading(command, to_fit=False)
    add("--save", type=Path, required=True, metavar="NEW.xpcv", help="write the new model")
    either = command.add_mutually_exclusive_group().add_argument
    either("--slope", action="store_true", help="correct the slope too, and not only the bias")
    either("--master", type=Path, metavar="FILE", help="the same samples on the model's instrument")
    add("--method", choices=TRANSFERS, help="of the transfer from --master (default: offset)")
    _add_showing(command)


def _add_pick(commands: Any) -> None:
    summary = "choose the spectra to send to the lab, beyond those that a model has"
    command = commands.add_parser("pick", help=summary, description=summary)
    add = command.add_argument
    add("model_file", type=Path, nargs="?", metavar="model", help="without one, they span the file")
    _add_reading(command, to_fit=False)
    add("--count", type=int, default=10, metavar="K", help="default: 10")
    add("--preprocess", type=specs.steps, metavar="STEPS", help="if there is no model")
    add("--output", type=Path, metavar="FILE", help="write the picks: .csv, .tsv or .xlsx")
    _add_showing(command)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="xpcv", description="Validate PLS, PCR and PCA models of a table of spectra."
    )
    top.add_argument("--version", action="version", version=f"xpcv {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    fit = _analysis(
        commands,
        "fit",
        "choose the number of components, and fit and save a model",
        REGRESSIONS,
        "10",
    )
    _add_local(commands.choices["fit"])
    summary = "apply a saved model to a table"
    predict = commands.add_parser("predict", help=summary, description=summary)
    predict.add_argument("model_file", type=Path, metavar="model", help="as fit --save wrote it")
    _add_reading(predict, to_fit=False)
    predict.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: 0.95)"
    )
    predict.add_argument(
        "--output", type=Path, metavar="FILE", help="write the predictions: .csv, .tsv or .xlsx"
    )
    predict.add_argument(
        "--all-rows", action="store_true", help="count calibration samples in the error too"
    )
    _add_showing(predict)

    _add_adjust(commands)
    _add_pick(commands)
    cv = _analysis(commands, "cv", "cross-validate a regression or a classifier", REGRESSIONS, "10")
    rdcv = _analysis(commands, "rdcv", "repeated double cross-validation", REGRESSIONS, None)
    permute = _analysis(
        commands, "permute", "test whether a model is better than chance", REGRESSIONS, "10"
    )
    rules = (*cross_validation.RULES, "fixed")
    for add, default in (
        (fit, rules),
        (cv, rules),
        (rdcv, selection.FOLD_RULES),
        (permute, selection.FOLD_RULES),
    ):
        _add_choosing(add, default, "min" if add is permute else "one-se")
    for add in (fit, cv, rdcv):
        add(
            "--predictions",
            type=Path,
            metavar="FILE",
            help="write each sample's held-out prediction",
        )
        add(
            "--balanced",
            action=argparse.BooleanOptionalAction,
            help="choose by an error in which every class counts the same (default: yes)",
        )
    for add in (fit, rdcv):
        add("--save", type=Path, metavar="FILE.xpcv", help="write the model of all samples")
    for add in (fit, cv):
        add(
            "--repeats",
            type=int,
            metavar="N",
            help="of the quoted double cross-validation (default: 5, or fewer on large data)",
        )
    permute("--permutations", type=int, default=999, metavar="N", help="default: 999")
    permute("--metric", choices=["q2", "accuracy"], default="q2", help="default: q2")
    permute(
        "--rotate",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="also rotate y within groups or folds (default: yes)",
    )
    permute(
        "--inner",
        type=specs.split,
        metavar="K",
        help="folds for --select or several --preprocess (default: 7)",
    )
    rdcv("--repeats", type=int, default=100, metavar="N", help="default: 100")
    rdcv("--outer", type=specs.split, metavar="K", help="test folds (default: 4)")
    rdcv(
        "--inner",
        type=specs.split,
        metavar="K",
        help="folds, reuse or bootstrap:N (default: 7)",
    )

    add = _analysis(
        commands,
        "pv-set",
        "make a Procrustes pseudo-validation set",
        WITH_PV_SETS,
        "venetian:4",
    )
    add("--scope", choices=procrustes.SCOPES, default="global")

    add = _analysis(
        commands, "pca", "choose the number of principal components", None, "each sample in turn"
    )
    add("--save", type=Path, metavar="FILE.xpcv", help="write the model of all samples")
    add("--scheme", choices=SCHEMES, default="ekf")
    add("--imputation", choices=IMPUTATIONS, default="tri")
    add("--max-iter", type=int, metavar="N", help="a cap on iterative imputation")
    add("--column-groups", type=int, metavar="H", help="leave columns out in so many groups")

    backends = commands.add_parser("backends", help="say which array libraries work here")
    backends.add_argument("--json", action="store_true")
    _add_running(commands.add_parser("demo", help="cross-validate the Tecator meat spectra"))
    return top


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """``--preprocess`` takes all the steps that follow it, but not a file's name."""
    spread: list[str] = []
    for argument in arguments:
        if spread[-2:-1] == ["--preprocess"] and registry.is_spelt_as_steps(argument):
            spread.append("--preprocess")
        spread.append(argument)
    return parser().parse_args(spread)
