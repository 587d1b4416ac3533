"""The commands and their options."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from ..._batch.arguments import METHODS
from ..._engine.imputation import IMPUTATIONS
from ..._engine.kinds import REGRESSIONS, WITH_PV_SETS
from ..._ground.backend import NAMES
from ..._ground.splitters import Bootstrap, KFold, MonteCarlo, Venetian
from ..._methods import cross_validation, procrustes, selection
from ..._methods.pca_rank.validation import SCHEMES
from ..._version import __version__

_SPLITS = "a number of shuffled folds, loo, venetian:K, blocks:K, montecarlo:N or bootstrap:N"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'.")


def _split(text: str) -> Any:
    text = text.lower()
    if text in ("loo", "reuse"):
        return text
    if text.isdecimal():
        return int(text)
    kinds: dict[str, Any] = {
        "venetian": Venetian,
        "blocks": lambda k: KFold(k, shuffle=False),
        "montecarlo": MonteCarlo,
        "bootstrap": Bootstrap,
    }
    match = re.fullmatch(r"([a-z]+):(\d+)", text)
    if match is None or match[1] not in kinds:
        raise argparse.ArgumentTypeError(f"{text!r} is not {_SPLITS}")
    try:
        return kinds[match[1]](int(match[2]))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None


def _separator(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab or space")
    return text


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path, help="CSV, TSV, xlsx, .mat, .npy or .npz")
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
    add("--weights", metavar="COLUMN", help="sample weights")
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
    grouping = command.add_mutually_exclusive_group().add_argument
    grouping("--groups", metavar="COLUMN", help="labels of samples that must stay together")
    grouping("--group-duplicates", action="store_true", help="keep identical spectra together")


def _add_running(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--backend", choices=[*NAMES, "auto"], help="default: numpy")
    add("--threads", type=int, metavar="N")
    add("--seed", type=_whole, default=0, help="of the splits (default: 0)")
    add("--json", action="store_true", help="print only the result's fields, as JSON")
    add("--report", type=Path, metavar="FILE.html", help="write one page with plots and settings")


def _analysis(commands: Any, name: str, summary: str, models: Any, default_cv: str | None) -> Any:
    command = commands.add_parser(name, help=summary, description=summary)
    _add_reading(command)
    add = command.add_argument
    add("--components", type=int, metavar="A", help="the most to try (default: up to 20)")
    if default_cv is not None:
        either = command.add_mutually_exclusive_group().add_argument
        either("--cv", type=_split, help=f"{_SPLITS} (default: {default_cv})")
        either("--folds", metavar="COLUMN", help="a fold label for each sample")
    if models:
        add("--model", choices=models, help="default: pls, or for classes pls1")
        add("--scale-y", action="store_true", help="divide each response by its sd")
    add("--scale", action="store_true", help="divide each variable by its sd")
    add("--pareto", dest="scale", action="store_const", const="pareto", help="or by its root")
    add("--no-center", dest="center", action="store_false")
    add("--method", choices=METHODS, default="auto")
    output = "the PV-set" if name == "pv-set" else "the result's table"
    add("--output", type=Path, metavar="FILE.csv", help=f"write {output}")
    _add_running(command)
    return add


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="xpcv", description="Validate PLS, PCR and PCA models of a table of spectra."
    )
    top.add_argument("--version", action="version", version=f"xpcv {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    cv = _analysis(commands, "cv", "cross-validate a regression or a classifier", REGRESSIONS, "10")
    rdcv = _analysis(commands, "rdcv", "repeated double cross-validation", REGRESSIONS, None)
    for add, rules in ((cv, cross_validation.RULES), (rdcv, selection.FOLD_RULES)):
        add("--classes", action="store_true", help="--y is a column of class labels")
        add(
            "--rule",
            choices=rules,
            default="one-se",
            help="how to choose the count (default: one-se)",
        )
        add(
            "--parsimony",
            type=float,
            default=1.0,
            help="standard errors for that rule (default: 1)",
        )
    rdcv("--repeats", type=int, default=100, metavar="N", help="default: 100")
    rdcv("--outer", type=_split, metavar="K", help="test folds (default: 4)")
    rdcv(
        "--inner",
        type=_split,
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

    add = _analysis(commands, "pca", "choose the number of principal components", None, "loo")
    add("--scheme", choices=SCHEMES, default="ekf")
    add("--imputation", choices=IMPUTATIONS, default="tri")
    add("--max-iter", type=int, metavar="N", help="a cap on iterative imputation")
    add("--column-groups", type=int, metavar="H", help="leave columns out in so many groups")

    backends = commands.add_parser("backends", help="say which array libraries work here")
    backends.add_argument("--json", action="store_true")
    _add_running(commands.add_parser("demo", help="cross-validate the Tecator meat spectra"))
    return top
