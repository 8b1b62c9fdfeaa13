"""The pieces of a self-contained HTML page. Every piece escapes the text that it is given."""

import base64
from collections.abc import Iterable, Mapping
from html import escape

from pylme4gm.report.efficacy.efficacy_table import EfficacyTable
from pylme4gm.report.text.plain_tables import Grid

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 66rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc; }
p, li, dd { overflow-wrap: anywhere; }
.scroll { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: .25rem .55rem; text-align: right; white-space: nowrap; vertical-align: top; }
.label { text-align: left; white-space: normal; overflow-wrap: break-word; max-width: 22rem; }
th { border-bottom: 2px solid #444; vertical-align: bottom; } tbody tr:nth-child(even) { background: #f4f5f6; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15rem 1rem; }
dt { font-weight: 600; } dd { margin: 0; }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: .6rem 1rem .6rem 2rem; }
.efficacy { width: 100%; border-top: 2px solid #444; border-bottom: 2px solid #444; }
.efficacy tbody tr { background: none; } .efficacy tbody { break-inside: avoid; }
.efficacy td, .efficacy thead th { text-align: center; }
.efficacy th { white-space: normal; overflow-wrap: break-word; }
.efficacy thead th { border-bottom: 1px solid #444; } .efficacy thead th:first-child { text-align: left; }
.efficacy tbody th { text-align: left; border: 0; font-weight: 400; padding-left: 1.5rem; min-width: 13rem; }
.efficacy tbody .heading th { font-style: italic; padding: .6rem .55rem .1rem; }
.efficacy tbody .section th { font-weight: 700; padding: .7rem .55rem 0; border-top: 1px solid #bbb; }
.notes { font-size: 12.5px; margin: .8rem 0; } .notes p { margin: .25rem 0; }
img { max-width: 100%; } tr, img { break-inside: avoid; }
@media print { body { margin: 0; } table { font-size: 10px; } .scroll { overflow: visible; } }
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def warning_list(texts: Iterable[str]) -> str:
    return '<ul class="warnings">' + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def definitions(items: Mapping[str, str]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in items.items()) + "</dl>"


def table(grid: Grid) -> str:
    def row(cells: list[str], tag: str) -> str:
        classes = [' class="label"' if k < grid.labels else "" for k in range(len(cells))]
        tagged = (f"<{tag}{classes[k]}>{escape(cell)}</{tag}>" for k, cell in enumerate(cells))
        return f"<tr>{''.join(tagged)}</tr>"

    body = "\n".join(row(cells, "td") for cells in grid.rows)
    return f'<div class="scroll"><table><thead>{row(grid.header, "th")}</thead><tbody>\n{body}\n</tbody></table></div>'


def efficacy(table: EfficacyTable) -> str:
    """The efficacy table, with a tbody for each block so that printing keeps it on one page."""
    heads = "".join(f'<th scope="col">{"<br>".join(map(escape, lines))}</th>' for lines in table.headings)
    parts = []
    for block in table.blocks:
        lines = [
            f'<tr class="{kind}"><th colspan="{len(table.columns) + 1}">{escape(text)}</th></tr>'
            for kind, text in (("section", block.section), ("heading", block.heading))
            if text
        ]
        for name, *cells in block.rows:
            lines.append(
                f'<tr><th scope="row">{escape(name)}</th>{"".join(f"<td>{escape(c)}</td>" for c in cells)}</tr>'
            )
        parts.append("<tbody>\n" + "\n".join(lines) + "\n</tbody>")
    head = f"<thead><tr><th>{escape(table.stub)}</th>{heads}</tr></thead>"
    return f'<div class="scroll"><table class="efficacy">{head}{"".join(parts)}</table></div>'


def small_print(lines: Iterable[str]) -> str:
    return '<div class="notes">' + "".join(map(paragraph, lines)) + "</div>"


def picture(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def page(title: str, parts: Iterable[str]) -> str:
    """The whole page. `parts` are HTML already."""
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>\n{body}\n</body></html>\n'
    )
