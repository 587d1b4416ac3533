"""One self-contained HTML page for a result."""

import base64
import importlib.metadata
import io
import platform
from html import escape
from typing import Any

from matplotlib.figure import Figure

from ..._version import __version__
from ..plots import draw, kinds_of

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
img { width: 100%; } .both { grid-column: 1 / -1; }
"""


def _image(result: Any, kind: str, **options: Any) -> str:
    panels = 2 if "source" in options else 1
    figure = Figure(figsize=(6 * panels, 4), layout="constrained")
    draw(result, kind, figure.subplots(1, panels, sharey=True), **options)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    data = base64.b64encode(png.getvalue()).decode()
    css = ' class="both"' if panels == 2 else ""
    return f'<img{css} alt="Plot of kind {escape(kind)}" src="data:image/png;base64,{data}">'


def _pairs(values: dict[str, Any]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in values.items())
    return f'<table class="pairs"><tbody>{"".join(rows)}</tbody></table>'


def render(
    title: str,
    result: Any,
    summary: list[str],
    layout: list[str],
    settings: dict[str, Any],
    plot_options: dict[str, Any],
) -> str:
    """``plot_options`` holds the options of each kind of figure that needs any."""
    images = [_image(result, kind, **plot_options.get(kind, {})) for kind in kinds_of(result)]
    versions = {"xpcv": __version__, "Python": platform.python_version()}
    versions |= {
        name: importlib.metadata.version(name) for name in ("numpy", "scipy", "matplotlib")
    }
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{"".join(f"<p>{escape(line)}</p>" for line in summary)}
<h2>Figures</h2><div class="figures">{"".join(images)}</div>
<h2>Result</h2><div class="wide">{result._repr_html_()}</div>
<h2>Data, as they were read</h2><ul>{"".join(f"<li>{escape(line)}</li>" for line in layout)}</ul>
<h2>Settings</h2>{_pairs(settings)}
<h2>Versions</h2>{_pairs(versions)}
</body></html>
"""
