"""A report as a table for Jupyter."""

from html import escape

from torchfit.results.report import Report

# The styles are inline and set no colour, so that the notebook's theme holds.
_CELL = "text-align:left;white-space:pre-wrap;overflow-wrap:anywhere;padding:0.2em 0.8em"


def to_html(report: Report) -> str:
    rows = "".join(
        f"<tr>{_cell('th', row.name)}{_cell('td', row.value.replace('+/-', '±'))}"
        f"{_cell('td', row.note)}</tr>"
        for row in report.rows
    )
    header = "".join(_cell("th", title) for title in ("parameter", "value", "note"))
    # The two classes keep MathJax, old and new, from setting a name with $ as a formula.
    return (
        '<div class="torchfit tex2jax_ignore mathjax_ignore">'
        f"<div><strong>{escape(''.join(report.head[:1]))}</strong></div>{_lines(report.head[1:])}"
        '<table style="color:inherit;margin:0.5em 0;font-variant-numeric:tabular-nums">'
        f"<thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>"
        f"{_lines(report.foot)}</div>"
    )


def _cell(tag: str, text: str) -> str:
    return f'<{tag} style="{_CELL}">{escape(text)}</{tag}>'


def _lines(lines: list[str]) -> str:
    return "".join(f'<div style="white-space:pre-wrap">{escape(line)}</div>' for line in lines)
