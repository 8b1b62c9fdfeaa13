"""Each result stands once in the efficacy table, under a label and footnotes that are true of it."""

import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import binomial, make_trial

import pylme4gm as gm
from pylme4gm.report.documents.pagination import paginate
from pylme4gm.report.efficacy.efficacy_table import efficacy_table
from pylme4gm.rounding import p_text

ARMS = ["control", "high", "low"]
POOLED = {"low": 0.5, "high": 0.5}


@pytest.fixture(scope="module")
def data():
    trial = make_trial(subjects=72, visits=2)
    trial["arm"] = np.array(ARMS)[(trial["id"] - 1) // 12 % 3]
    left = (trial["visit"] == 2) & (trial["id"] % 4 == 0)
    return trial.assign(y=trial["y"].mask(left), count=trial["count"].mask(left))


@pytest.fixture(scope="module")
def fit(data):
    return binomial(data, "y ~ arm * visit + (1 | id)")


@pytest.fixture(scope="module")
def means(fit):
    return gm.trial_means(fit, "arm", visit="visit")


def cells_of(*results):
    """Each row's cells by its section, heading and label, which must be unique."""
    cells, section = {}, ""
    for block in efficacy_table(results, None).blocks:
        section = block.section or section
        for name, *row in block.rows:
            assert (section, block.heading, name) not in cells
            cells[section, block.heading, name] = row
    return cells


def titles_of(*results):
    return [block.section for block in efficacy_table(results, None).blocks if block.section]


def notes_of(*results):
    return "\n".join(f"{topic}: {text}" for topic, text in efficacy_table(results, None).notes)


def filled(cells, pattern):
    return sorted(cell for (_, _, name), row in cells.items() if re.search(pattern, name) for cell in row if cell)


CONTRASTS = [
    {},
    {"measure": "ratio"},
    {"measure": "odds_ratio"},
    {"margin": -0.1},
    {"margin": -0.15},
    {"alternative": "greater"},
    {"alternative": "less"},
    {"adjust": "holm"},
    {"adjust": "bonferroni"},
    {"reference": "low"},
    {"reference": None},
    {"reference": None, "adjust": "holm"},
    {"weights": POOLED},
    {"weights": {"low": 1, "high": 2}},
    {"weights": {"low": 0.50001, "high": 0.49999}},
    {"weights": POOLED, "reference": None},
    {"factor": "visit", "reference": 1},
    {"factor": "visit", "reference": 1, "margin": 0.1},
]


@pytest.fixture(scope="module")
def contrasts(means):
    return [gm.contrast(means, **{"factor": "arm", "reference": "control", **options}) for options in CONTRASTS]


@given(st.lists(st.sampled_from(range(len(CONTRASTS))), min_size=2, max_size=8))
def test_every_contrast_appears_once(contrasts, chosen):
    for places in (chosen, range(len(contrasts))):
        cells = cells_of(*(contrasts[k] for k in places))
        distinct = [contrasts[k] for k in set(places)]
        assert filled(cells, "p-value") == sorted(p_text(p) for result in distinct for p in result.table["p_value"])
        assert len(filled(cells, "^(?!Adjusted).*CI")) == len(filled(cells, "p-value"))


def test_a_p_value_stands_under_its_own_test(contrasts):
    cells = cells_of(contrasts[5], contrasts[6], contrasts[7])
    for result, words in zip(contrasts[5:8], ("above 0", "below 0", "Holm"), strict=True):
        assert filled(cells, f"p-value.*{words}") == sorted(map(p_text, result.table["p_value"]))


def test_trial_means_are_labelled_by_what_differs(fit, means):
    options = {
        "shift of -1 in low": {"delta": {"low": -1}},
        "shift of -2 in low": {"delta": {"low": -2}},
        "jump to reference, reference arm control": {"missing": "jump_to_reference", "reference": "control"},
        "jump to reference, reference arm low": {"missing": "jump_to_reference", "reference": "low"},
        "model alone": {"estimator": "model"},
        "90% intervals": {"level": 0.9},
        "direct intervals": {"interval": "direct"},
        "jackknife over site": {"cluster": "site"},
    }
    results = [gm.trial_means(fit, "arm", visit="visit", **arguments) for arguments in options.values()]
    primary, *titles = titles_of(means, *results)
    assert primary == "Primary analysis: missing at random"
    assert [title[-len(words) :] for title, words in zip(titles, options, strict=True)] == list(options)
    assert len(filled(cells_of(means, *results), "Adjusted")) == 6 * (1 + len(results))
    (rubin,) = [line for line in notes_of(means, *results).splitlines() if "not Rubin's" in line]
    assert rubin.startswith(
        "Intervals (jump to reference, reference arm control; jump to reference, reference arm low)"
    )


def test_rates_are_labelled_by_their_exposures(data):
    counts = gm.glmer("count ~ arm + offset(log(days))", data.assign(arm=data["id"] % 2), family="poisson")
    results = [
        gm.trial_means(counts, "arm", visit="visit", subject="id", per=per, planned=planned)
        for per, planned in ((1, 49), (365, 49), (1, 60))
    ]
    assert [title.partition("random")[2] for title in titles_of(*results)] == [
        "",
        ", per 365 days",
        ", planned exposure 60",
    ]
    cells = cells_of(*results)
    assert len(filled(cells, "Observed rate per 365 days")) == 4
    assert set(filled(cells, "Subjects observed")) == {"36", "18"}


def test_other_means_are_labelled_by_what_differs(fit):
    options = [{}, {"covariance": "sandwich"}, {"method": "paper"}, {"at_mean": True}, {"random_covariates": True}]
    titles = titles_of(*(gm.marginal_means(fit, "arm", **arguments) for arguments in options))
    assert [title.removeprefix("Model-based percentage") for title in titles] == [
        "",
        ", sandwich covariance",
        ", method paper, empirical covariance",
        " at the mean covariates",
        ", random covariates",
    ]


def test_a_repeat_is_shown_once_and_a_lookalike_is_numbered(means):
    assert cells_of(means, dataclasses.replace(means), means) == cells_of(means)
    lookalike = dataclasses.replace(means, table=means.table.assign(estimate=0.5))
    assert [title[-5:] for title in titles_of(means, lookalike)] == ["no. 1", "no. 2"]


def test_tipping_points_keep_their_own_rows(fit, means):
    shared = {"visit": "visit", "reference": "control", "active": "low", "deltas": [-3, 0, 3]}
    options = [{}, {"margin": -0.3}, {"alternative": "less"}, {"level": 0.8}, {"missing": "copy_reference"}]
    points = [gm.tipping_point(fit, "arm", **shared, **arguments) for arguments in options]
    names = [name for _, _, name in cells_of(means, *points, points[0]) if name.startswith("Shift")]
    for name, words in zip(names, ["other than 0", "-30 percentage", "below 0", "80%", "copy reference"], strict=True):
        assert words in name
    assert notes_of(means, *points).count("not Rubin's") == 1
    no_interval = dataclasses.replace(points[0], table=points[0].table.assign(conf_low=np.nan, conf_high=np.nan))
    legend = [text.get_text() for text in gm.plot(no_interval).get_legend().texts]
    assert "No interval" in legend and "Not significant" not in legend


def test_a_tipping_point_alone_is_sent_for_its_trial_means(fit, tmp_path):
    point = gm.tipping_point(fit, "arm", visit="visit", reference="control", active="low", deltas=[0])
    with pytest.raises(gm.DataError, match="tipping point is reported with its trial means"):
        gm.write_report(tmp_path / "t.html", point)


def test_a_weighted_contrast_has_its_own_column(contrasts, tmp_path):
    pooled, summed = contrasts[12], contrasts[15]
    assert efficacy_table([pooled], None).columns == [*((arm, 24) for arm in ARMS), ("Weighted contrast", None)]
    name = "Difference with weights -1 for control, 0.5 for high, 0.5 for low, percentage points (95% CI)"
    *in_arms, cell = cells_of(pooled)["", "visit 2", name]
    assert in_arms == [""] * 3 and float(cell.split()[0]) == pytest.approx(100 * pooled.table["estimate"][1], abs=0.05)
    assert filled(cells_of(summed), "^Weighted sum") and not filled(cells_of(summed), "Difference")
    gm.write_report(tmp_path / "t.html", pooled)
    assert ">Weighted contrast</th>" in (tmp_path / "t.html").read_text(encoding="utf-8")


def test_non_responder_imputation_counts_everyone(data, fit, means):
    imputed = gm.trial_means(fit, "arm", visit="visit", missing="no_event")
    events = data[data["visit"] == 2].groupby("arm")["y"].sum()
    last = [row for (_, visit, name), row in cells_of(means, imputed).items() if visit == "visit 2" and "n/N" in name]
    assert [[cell.split()[0] for cell in row] for row in last] == [[f"{k:.0f}/{n}" for k in events] for n in (18, 24)]


@pytest.mark.parametrize(("factor", "cluster_randomized"), [("site", False), ("g", False), ("CENTRE", True)])
def test_n_counts_subjects_and_not_sites(data, factor, cluster_randomized):
    first = data[data["visit"] == 1]
    first = first.assign(**{factor: (first["id"] - 1) // 6 if cluster_randomized else first["site"]})
    by_site = binomial(first, f"y ~ arm + (1 | {factor})")
    results = [gm.marginal_means(by_site, "arm"), gm.trial_means(by_site, "arm", subject="id")]
    for result in results + ([gm.trial_means(by_site, "arm")] if cluster_randomized else []):
        assert efficacy_table([result], None).headings == [[arm, "(N = 24)"] for arm in ARMS]
    assert "N counts the 72 rows" in notes_of(results[0])


def test_n_counts_a_subject_once(fit):
    result = gm.marginal_means(fit, "arm")
    assert efficacy_table([result], None).columns == [(arm, 24) for arm in ARMS]
    assert "distinct values of id" in notes_of(result)


def test_the_footnote_names_the_family(fit, contrasts):
    assert "family of 4 comparisons: high vs control and low vs control, at visit 1 and 2." in notes_of(contrasts[7])
    assert "family of 6 comparisons" in notes_of(contrasts[11]) and "family" not in notes_of(contrasts[0])
    single = gm.contrast(gm.marginal_means(fit, "visit"), "visit", adjust="holm")
    assert "Holm" not in notes_of(single) + str(cells_of(single))


def test_nothing_is_claimed_that_was_not_done(data, contrasts):
    assert "imbalance" not in notes_of(contrasts[16])
    plain = binomial(data[data["visit"] == 1], "y ~ arm + x")
    results = gm.ls_means(plain, "arm"), gm.trial_means(plain, "arm", missing="copy_reference", reference="control")
    assert not re.search("random effects|subject-specific|Rubin", notes_of(*results))
    assert titles_of(*results)[1].startswith("Nothing filled in")


def test_a_warning_names_the_analysis_that_gave_it(means, contrasts):
    other = dataclasses.replace(means, level=0.9)
    warnings = efficacy_table([contrasts[15], other], None).warnings
    assert [topic for topic, text in warnings if "weights sum" in text] == ["Warning (missing at random)"]
    assert [topic for topic, text in warnings if "were dropped" in text] == ["Warning"]


def test_pages_lose_nothing_and_say_what_they_continue(means, contrasts):
    table = efficacy_table([*contrasts, dataclasses.replace(means, level=0.9)], None)
    notes = ["short", "word " * 4000, "x" * 900]
    pages = paginate(["Title"], table, notes, lambda character: 0.5)
    shown = [row.cells for page in pages for row in page.rows if row.kind == "result"]
    assert any("\n(-" in cell for row in shown for cell in row)
    assert [[cell.replace("\n", " ") for cell in row] for row in shown] == [
        row for block in table.blocks for row in block.rows
    ]
    assert "".join(note for page in pages for note in page.notes) == "".join(notes)
    assert pages[1].rows[0].cells[0] == "Primary analysis: missing at random (continued)"
    assert all(page.rows[0].kind == "section" and page.rows[-1].kind != "heading" for page in pages)


def test_every_rtf_page_has_the_title_and_headings(contrasts, tmp_path):
    gm.write_report(tmp_path / "t.rtf", *contrasts, title="Table 14.2.1")
    text = (tmp_path / "t.rtf").read_text(encoding="ascii")
    pages = text.split("\\pagebb")
    assert len(pages) > 3 and all(page.count("Table 14.2.1") == 1 and page.count("(N = 24)") == 3 for page in pages)
    assert text.count("\\fonttbl") == 1 and f"NUMPAGES }}{{\\fldrslt {len(pages)}}}" in text


def test_analyses_of_one_quantity_share_their_decimals(data):
    def decimals(pattern, *results):
        return {len(digits) for cell in filled(cells_of(*results), pattern) for digits in re.findall(r"\.(\d+)", cell)}

    def with_errors(result, std_error, **changes):
        return dataclasses.replace(result, table=result.table.assign(std_error=std_error), **changes)

    fits = [
        gm.glmer("count ~ arm + offset(log(days))", data.assign(days=days), family="poisson")
        for days in (7 + data["id"] % 5, 7.01)
    ]
    rates, in_part_days = (gm.marginal_means(fit, "arm", per=7) for fit in fits)
    coarse, fine = with_errors(rates, 0.11), with_errors(rates, 0.09, level=0.9)
    assert decimals("rate", coarse) == {2} and decimals("rate", coarse, fine) == decimals("rate", fine, coarse) == {3}
    assert decimals("per 7 days", coarse, with_errors(rates, 0.0009, per=1)) == {2}
    ratio = gm.contrast(rates, "arm", reference="control", measure="ratio")
    assert decimals("ratio.*CI", with_errors(ratio, 0.11, means=coarse), with_errors(ratio, 0.09, means=fine)) == {3}
    assert all(map(str.isdecimal, filled(cells_of(rates), "Exposure"))) and decimals("Exposure", in_part_days) == {1}
