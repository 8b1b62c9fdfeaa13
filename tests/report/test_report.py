import csv
import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import assert_close, cli

import pylme4gm as gm
from pylme4gm.report.text.plain_tables import csv_text


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_plot_of_means_draws_the_table(toenail_fit):
    means = gm.conditional_means(toenail_fit, ["treatment", "visit"], level=0.9)
    ax = gm.plot(means)
    drawn = {
        marker: np.concatenate([line.get_ydata() for line in ax.lines if (line.get_marker() == "x") == marker])
        for marker in (False, True)
    }
    assert_close([drawn[False], drawn[True]], means.table[["estimate", "observed"]].T)
    assert_close(
        [segment[:, 1] for bars in ax.collections for segment in bars.get_segments()],
        means.table[["conf_low", "conf_high"]],
    )
    assert re.search(r"Conditional.*90%", ax.get_title("left")) and ax.get_xlabel() == "visit"
    assert [text.get_text() for text in ax.get_legend().texts] == ["itraconazole", "terbinafine", "observed"]


def test_the_forest_plot(toenail_fit):
    result = gm.contrast(gm.marginal_means(toenail_fit, ["treatment", "visit"]), "treatment", measure="odds_ratio")
    given_axes = pyplot.subplots()[1]
    assert gm.plot(result, ax=given_axes) is given_axes and given_axes.get_xscale() == "log"
    assert_close(given_axes.lines[0].get_xdata(), result.table["estimate"])
    assert (
        given_axes.get_yticklabels()[0].get_text() == "visit 1"
        and "terbinafine vs itraconazole" in given_axes.get_xlabel()
    )


def test_other_shapes_and_a_missing_extra(binary_fit, monkeypatch):
    for by, ticks in ((None, 1), ("arm", 2), (["arm", "visit", "site"], 6)):
        assert len(gm.plot(gm.marginal_means(binary_fit, by)).get_xticks()) == ticks
    with pytest.raises(gm.DataError, match="DataFrame"):
        gm.plot(gm.group_means(binary_fit, "arm"))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(gm.SetupError, match=r"\[plot\]"):
        gm.plot(gm.marginal_means(binary_fit, "arm"))


def test_labels_do_not_become_spreadsheet_formulas():
    table = pd.DataFrame({"=name": ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "-5", "plain"], "value": -0.1})
    rows = list(csv.reader(io.StringIO(csv_text(table))))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", "'@SUM(A1)", "'-2+3", "'+cmd", "-5", "plain"]
    assert rows[1][1] == "-0.1"


def test_the_report_is_whole_escaped_and_self_contained(trial, tmp_path):
    trial = trial.replace({"arm": {"drug": "<script>$\\drug$</script>"}}).assign(
        y=np.where(trial["y"], "<ill>", "well")
    )
    trial.loc[0, "x"] = np.nan
    trial.to_csv(tmp_path / "<trial>.csv", index=False)
    options = [
        "--formula",
        "y ~ arm + x + (1 | id)",
        "--family",
        "binomial",
        "--event",
        "<ill>",
        "--by",
        "arm,visit",
    ]
    outputs = ["--report", tmp_path / "out.html", "--plot", tmp_path / "out.svg"]
    cli("means", tmp_path / "<trial>.csv", *options, "--standardize", "arm", "--contrast", "arm", *outputs)
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == ["Data", "Model", "Warnings", "Figures"]
    assert not re.search("(?i)conditional|method exact|inverse interval", page)
    for text in (
        "239 rows used, 1 dropped",
        "&lt;ill&gt;",
        "&lt;script&gt;",
        "&lt;trial&gt;",
        "lme4 ",
        "each predicted under that level of arm",
    ):
        assert text in page
    assert not re.search("<script|<ill|<trial|href=|https?:", page)
    assert re.findall('src="(.{15})', page) == ["data:image/png;"] * 2
    assert "<svg" in (tmp_path / "out.svg").read_text(encoding="utf-8")
