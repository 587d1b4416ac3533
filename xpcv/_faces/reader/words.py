"""What the words in a table's headers and first column tend to mean. All are matched folded."""

import re
import unicodedata

import numpy as np

GAPS = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>", "-", "?", "null"})
ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!"})
NO_RESULT = "=(formula)"  # In place of one whose value a workbook does not hold.
NO_VALUE = GAPS | ERRORS | {"inf", NO_RESULT}
FLAGS = frozenset({"true", "false", "t", "f", "yes", "no", "y", "n", "wahr", "falsch"})
AXIS_WORDS = re.compile(r"wave|wellen|lambda|raman|shift|freq|m/z|\b(nm|[uμ]m|cm-?1|1/cm|ppm)\b")
ID_WORDS = re.compile(r"\b(ids?|samples?|names?|product|index|no|nr)\b|^$|^unnamed")
SAMPLE_IDS = re.compile(r"\b(id|sample ?(id|name|no|nr|code)?|subject|patient|specimen)$")
COVARIATES = re.compile(
    r"\b(id|idx|index|no|nr|year|age|bmi|sex|gender|weight|height|batch|plate|run|order|day|week"
    r"|time|date|dose|group|class|label|fold|set|rep|replicate|moisture|fat|protein|starch|oil)$"
)
# The corner of a table that has a row for each variable, and the names that head its samples.
VARIABLE_WORDS = re.compile(
    r"(metabolite|compound|feature|gene|protein|peak|variable|analyte|lipid|bin)s?( ?(name|id)s?)?"
)
SAMPLE_NAMES = re.compile(
    r"(sample|subject|patient|probe|specimen|spectrum|scan|mouse|rat)\W?\d+\w{0,3}"
)
PERHAPS_SAMPLES = re.compile(r"(s|p|pat|ctrl|control|case|ko|wt|qc|rep|id)\W?\d+\w{0,3}")
LABEL_ROWS = re.compile(
    r"(label|class|group|type|condition|treatment|phenotype|status)(e?s)?( label)?"
)
ORANGE_TYPES = frozenset({"continuous", "discrete", "string", "time", "c", "d", "s", "t"})
SUMMARIES = re.compile(
    r"(grand |overall )?(totals?|sum|mean|average|avg|median|st\.? ?d(ev)?|std\.? ?dev|standard "
    r"deviation|variance|minimum|maximum|summe|mittelwert|moyenne)[.:]?"
)
# These could also be the names of samples.
PERHAPS_SUMMARIES = re.compile(
    r"(min|max|s\.?d|se|sem|cv|rsd|var|n|count|range|ave)[.:]?( ?\(?%\)?)?"
)


def fold(name: str) -> str:
    """A name without its case, its spacing, or the way its accents were typed."""
    name = re.sub("[\u200b-\u200d\u2060\ufeff]", "", unicodedata.normalize("NFKC", name))
    return " ".join(name.casefold().replace("_", " ").split())


def counts_up(values: np.ndarray) -> bool:
    return len(values) > 2 and bool((np.diff(values) == 1).all())
