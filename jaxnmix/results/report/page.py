"""The HTML around a report's contents. It has no scripts, and loads nothing from elsewhere."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

from jaxnmix.results.plots.canvas import SIZE

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 60rem; color: #1b1b1b;
  background: #fff; font: 16px/1.5 system-ui, sans-serif; }
h1 { font-size: 1.7rem; line-height: 1.2; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 0.5rem; border-bottom: 1px solid #ccc; }
h1, p, li, .facts td { overflow-wrap: anywhere; }
.scroll { overflow-x: auto; margin: 0.8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.95rem; }
th, td { padding: 0.15rem 1.3rem 0.15rem 0; text-align: right; vertical-align: top; }
thead th { border-bottom: 1px solid #888; }
tbody th { font-weight: normal; }
.facts th { color: #555; white-space: pre; }
.warnings { border-left: 5px solid #d55e00; background: #fdf1e8; padding: 0.1rem 1rem 0.4rem; }
.warnings h2 { margin-top: 0.6rem; border: 0; }
.figures { display: grid; gap: 1rem 1.5rem; margin: 1rem 0; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); }
.figures .scroll { margin: 0; }
figure { margin: 0; break-inside: avoid; }
img { width: 100%; }
figcaption, footer { color: #555; font-size: 0.9rem; }
summary { cursor: pointer; }
footer { margin-top: 3rem; }
"""
# Text stays text, so that the browser finds a font for a label in any script.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxnmix", "text.usetex": False}


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n{body}\n</body>\n</html>\n"
    )


def text(sentence: str) -> str:
    return f"<p>{escape(sentence)}</p>"


def scrolling(table: str) -> str:
    return f'<div class="scroll">{table}</div>'


def side_by_side(*parts: str) -> str:
    return f'<div class="figures">{"".join(parts)}</div>'


def folded(heading: str, body: str) -> str:
    return f"<details><summary>{escape(heading)}</summary>{body}</details>"


def figure(caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """Drawn without pyplot, so that no window opens and a notebook shows nothing."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        drawing = Figure(SIZE, layout="constrained")
        plot(*arguments, **options, ax=drawing.subplots())
        drawing.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
