"""One self-contained HTML page for a result."""

import base64
import importlib.metadata
import io
import platform
import warnings
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._methods.result import figure as rounded
from ..._methods.result import html_table
from ..._version import __version__
from ..plots import draw
from ..plots.parts import tidy
from .findings import Findings, Plot, Section

_MOST_ROWS = 2000
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { font-size: 1.1rem; margin-top: 2rem; border-bottom: 1px solid #d5dae1; }
p, li { margin: 0.3rem 0; overflow-wrap: anywhere; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.6rem 0; }
th, td { padding: 0.1rem 0.8rem; text-align: right; }
tbody tr:nth-child(odd) { background: #f2f4f7; }
.pairs th, .pairs td { text-align: left; overflow-wrap: anywhere; }
.wide { overflow-x: auto; }
.figures { display: grid; gap: 1rem; }
.figures { grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); }
.summary { font-size: 1.15rem; margin: 0.8rem 0; max-width: 56rem; }
.answer { font-size: 1.15rem; font-weight: 600; margin: 1rem 0; white-space: pre-line; }
.warnings { background: #fff6e0; border-left: 4px solid #c77700; padding: 0.1rem 1rem; }
.warnings h2 { margin: 0.6rem 0 0; border: 0; }
tbody tr.chosen { background: #d8ecff; font-weight: 700; }
td { white-space: nowrap; } .pairs td { white-space: normal; }
figure { margin: 0; } figcaption { font-weight: 600; margin: 0.4rem 0; overflow-wrap: anywhere; }
img { width: 100%; } .both { grid-column: 1 / -1; }
"""


def _image(plot: Plot) -> str:
    panels = 2 if "source" in plot.options else 1
    figure = Figure(figsize=(6 * panels, 4), layout="constrained")
    axes = figure.subplots(1, panels, sharey=True)
    if callable(plot.kind):
        plot.kind(plot.result, axes, **plot.options)
        tidy(axes)
    else:
        draw(plot.result, plot.kind, axes, **plot.options)
    png = io.BytesIO()
    with warnings.catch_warnings():  # The page's text has the labels that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png, format="png", dpi=130)
    data, caption = base64.b64encode(png.getvalue()).decode(), escape(plot.caption)
    css = ' class="both"' if panels == 2 else ""
    image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
    return f"<figure{css}><figcaption>{caption}</figcaption>{image}</figure>"


def _rounded(cell: Any, digits: int) -> Any:
    return rounded(cell, digits) if isinstance(cell, float | np.floating) else cell


def _section(section: Section) -> str:
    heading, figures = f"<h2>{escape(section.heading)}</h2>", "".join(map(_image, section.plots))
    columns = section.columns
    if columns is None:
        return f'{heading}<div class="figures">{figures}</div>'
    if section.digits:
        columns = {
            name: [_rounded(cell, section.digits) for cell in cells]
            for name, cells in columns.items()
        }
    table = html_table(columns, section.chosen, _MOST_ROWS)
    if len(columns) <= 3:  # It fits in the place of a figure.
        return f'{heading}<div class="figures">{figures}<div class="wide">{table}</div></div>'
    parts = [f'<div class="wide">{table}</div>', f'<div class="figures">{figures}</div>']
    is_long = len(next(iter(columns.values()))) > 6
    return heading + "".join(reversed(parts) if is_long else parts)


def _items(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def _pairs(values: dict[str, Any]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in values.items())
    return f'<table class="pairs"><tbody>{"".join(rows)}</tbody></table>'


def render(
    title: str,
    summary: list[str],
    findings: Findings,
    cautions: list[str],
    sections: list[Section],
    layout: list[str],
    settings: dict[str, Any],
) -> bytes:
    warned = f'<div class="warnings"><h2>Warnings</h2>{_items(cautions)}</div>' * bool(cautions)
    versions = {"xpcv": __version__, "Python": platform.python_version()}
    versions |= {
        name: importlib.metadata.version(name) for name in ("numpy", "scipy", "matplotlib")
    }
    lead = "".join(f'<p class="summary">{escape(line)}</p>' for line in summary)
    read = f"<h2>Data, as they were read</h2>{_items(layout)}" * bool(layout)
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{lead}
<p class="answer">{escape(findings.answer)}</p>
{warned}
{"".join(map(_section, sections))}
{"".join(f"<p>{escape(line)}</p>" for line in findings.notes)}
{read}
{f"<h2>Settings</h2>{_pairs(settings)}" * bool(settings)}
<h2>Versions</h2>{_pairs(versions)}
</body></html>
"""
    return page.encode("utf-8", "backslashreplace")
