"""A fit as HTML, for Jupyter."""

import html

from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.summary import approximation, coefficient_cells, family_text, group_counts, random_effect_cells
from pylme4gm.rounding import fixed


def _table(caption: str, cells: list[list[str]]) -> str:
    """The table of these rows of text, of which the first is the header. Empty if there is no other."""
    header, *rows = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(cells), cells, strict=False)
    )
    body = f"<thead>{header}</thead><tbody>{''.join(rows)}</tbody>"
    return f"<p><strong>{caption}</strong></p><table>{body}</table>" if rows else ""


def html_summary(fit: FittedModel) -> str:
    """The formula, a line on the fit, the tables of coefficients and of variances, and any warnings."""
    counts = [f"{len(fit.data):,} rows", *(f"{count:,} levels of {name}" for name, count in group_counts(fit).items())]
    facts = [
        family_text(fit),
        approximation(fit),
        ", ".join(counts),
        f"log-likelihood {fixed(fit.loglik, 2)}, AIC {fixed(fit.aic, 1)}",
        *([] if fit.converged else ["NOT CONVERGED"]),
    ]
    parts = [
        f"<p><code>{html.escape(fit.provenance.formula)}</code><br>{html.escape('; '.join(facts))}</p>",
        _table("Fixed effects", coefficient_cells(fit)),
        _table("Random effects", random_effect_cells(fit)),
        *(f"<p><small>Warning: {html.escape(message)}</small></p>" for message in fit.messages),
    ]
    # Jupyter would read the text between two dollar signs, as in d$y ~ d$x, as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
