import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import NUMBERS, ROOT, assert_close, assert_matches, binomial, make_trial

import pylme4gm as gm
from pylme4gm.fitting import fit_family

FOLDER = ROOT / "tests/reference/trials"
CASES = {case["file"]: case for case in json.loads((FOLDER / "figures.json").read_text())}
SCENARIOS = ["at_random", "jump_to_reference", "copy_reference", "no_event"]
VISITS = "y ~ arm * factor(visit) + base + (1 | id)"


@cache
def reference_fit(file):
    return fit_family(CASES[file]["formula"], gm.read_data(FOLDER / file), CASES[file]["family"])


def with_dropout(**options):
    """With no gaps. Subject 1 has no response at all."""
    trial = make_trial(**options).assign(base=lambda d: d["id"] % 7 / 3)
    gone = (trial["visit"] > 1 + trial["id"] % 5) | (trial["id"] == 1)
    return trial.assign(**{name: trial[name].mask(gone) for name in ("y", "count", "events")})


@pytest.fixture(scope="module")
def fit():
    return binomial(with_dropout(), VISITS)


@pytest.mark.parametrize(("file", "k"), [(file, k) for file in CASES for k in range(len(CASES[file]["analyses"]))])
def test_against_a_program_with_the_exact_jackknife(file, k):
    expected = CASES[file]["analyses"][k]
    means = gm.trial_means(reference_fit(file), "arm", visit=CASES[file]["visit"], **expected["options"])
    assert_matches(means.table, expected["active"] + expected["placebo"], rtol=0.03)
    assert_matches(gm.contrast(means, "arm", reference="placebo").table, expected["difference"], rtol=0.03)


def test_the_table(fit):
    trial, table = with_dropout(), gm.trial_means(fit, "arm", visit="visit").table
    assert list(table) == ["arm", "visit", "subjects", "seen", "events", "n", "observed", *NUMBERS, "df"]
    expected = trial.groupby(["arm", "visit"])["y"].agg(["size", "count", "sum", "mean"])
    assert_close(table[["subjects", "seen", "events", "observed"]], expected)
    assert set(table["df"]) == {29}


@given(st.integers(0, 1000), st.sampled_from(["", " + (1 | id)", " + (1 | site/id)", " + (visit | id)"]))
@pytest.mark.filterwarnings("ignore")
def test_with_complete_data_and_no_covariate_it_is_the_observed_mean(seed, random):
    trial = make_trial(seed, subjects=8, visits=3)
    fit = gm.glmer(f"count ~ arm + visit{random}", trial.assign(site=(trial["id"] - 1) // 2), family="poisson", nagq=1)
    table, by_cell = (
        gm.trial_means(fit, "arm", visit="visit", subject="id").table,
        trial.groupby(["arm", "visit"])["count"],
    )
    assert_close(table["estimate"], by_cell.mean())
    factor = 1 if "site" in random else np.sqrt(7 / 8 * 4 / 3)  # K - 1 over K for all units, not for the arm's
    known = table["std_error"].notna().to_numpy()
    assert_close(table["std_error"][known], factor * by_cell.sem()[known], atol=1e-6)


def test_with_nothing_missing_all_scenarios_agree(trial):
    fit = binomial(trial, "y ~ arm * visit + x + (1 | id)")
    tables = [gm.trial_means(fit, "arm", visit="visit", missing=name, reference="control").table for name in SCENARIOS]
    assert all(table.equals(tables[0]) for table in tables)


def test_a_very_negative_delta_is_no_event(fit):
    shifted = gm.trial_means(fit, "arm", visit="visit", delta={"control": -60, "drug": -60})
    assert_close(shifted.table[NUMBERS], gm.trial_means(fit, "arm", visit="visit", missing="no_event").table[NUMBERS])


def test_absent_rows_are_rows_with_no_response(fit):
    trial = with_dropout()
    options = {"visit": "visit", "missing": "copy_reference", "reference": "control"}
    seen = binomial(trial.dropna().sample(frac=1, random_state=0), VISITS)
    population = trial[["id", "arm", "base"]].drop_duplicates()
    found = gm.trial_means(seen, "arm", population=population, **options).table
    pd.testing.assert_frame_equal(found, gm.trial_means(fit, "arm", **options).table, rtol=1e-5)
    assert gm.trial_means(seen, "arm", **options).table["subjects"].tolist() == [29] * 4 + [30] * 4


def test_grouped_trials_are_single_ones():
    trial = with_dropout().assign(
        trials=lambda d: 1 + d["id"] % 3, events=lambda d: np.minimum(d["events"], d["trials"])
    )
    long = trial.loc[trial.index.repeat(trial["trials"])]
    long = long.assign(y=(long.groupby(level=0).cumcount() < long["events"]).mask(long["events"].isna()).astype(float))
    grouped = binomial(trial, "cbind(events, trials - events) ~ arm + base + (1 | id)")
    assert_close(
        *(
            gm.trial_means(each, "arm").table[["n", *NUMBERS]]
            for each in (grouped, binomial(long, "y ~ arm + base + (1 | id)"))
        ),
        rtol=1e-4,
    )


@pytest.mark.parametrize("random", ["(1 | site) + (1 | id)", "(visit | id)"])
def test_unseen_rows_get_their_posterior_mean_with_sites_and_slopes(random):
    """Against importance sampling from the prior."""
    trial, rng = with_dropout(subjects=24, sigma=2), np.random.default_rng(0)
    trial["events"] = np.minimum(
        trial["events"] + (trial["site"] > "site 2") * 2 + trial["id"] % 2 * (trial["visit"] - 1), 6
    )
    fit = binomial(trial, f"cbind(events, 6 - events) ~ arm + visit + {random}")
    variance, draws = fit.variance_components["variance"].to_numpy(), 40_000
    fixed = fit.beta.iloc[0] + fit.beta.iloc[1] * (trial["arm"] == "drug") + fit.beta.iloc[2] * trial["visit"]
    completed = trial["events"] / 6
    for _, rows in trial.groupby("site" if "site" in random else "id"):
        if "site" in random:
            own = rng.normal(size=(4 * draws, 4))[:, pd.factorize(rows["id"])[0]]
            effect = own * variance[0] ** 0.5 + rng.normal(size=(4 * draws, 1)) * variance[1] ** 0.5
        else:
            b = rng.multivariate_normal([0, 0], variance[[0, 2, 2, 1]].reshape(2, 2), draws)
            effect = b[:, :1] + b[:, 1:] * rows["visit"].to_numpy()
        mean, y = stats.logistic.cdf(fixed[rows.index].to_numpy() + effect), rows["events"].to_numpy()
        weight = np.exp(np.nansum(y * np.log(mean) + (6 - y) * np.log1p(-mean), axis=1))
        completed[rows.index] = np.where(np.isnan(y), weight @ mean / weight.sum(), y / 6)
    expected = completed.groupby([trial["arm"], trial["visit"]]).mean()
    assert_close(gm.trial_means(fit, "arm", visit="visit").table["estimate"], expected, atol=0.006)


@pytest.mark.parametrize("missing", SCENARIOS[:3])
def test_planned_agrees_with_random_imputations(missing):
    design = gm.Design("any", "negative_binomial", (1, 0.5, -0.6, 0), 0, 1.5, visits=1, dropout=(0, 0.5, 0))
    trial, rng = gm.simulate_trial(design, rng=0), np.random.default_rng(1)
    fit = gm.glmer_nb("y ~ treat + x + offset(log(exposure))", trial)
    rates = [
        np.exp(fit.beta.iloc[0] + fit.beta.iloc[1] * arm + fit.beta.iloc[2] * trial["x"].to_numpy()) for arm in (0, 1)
    ]
    own, left = np.choose(trial["treat"], rates), 1 - trial["exposure"].to_numpy()
    learnt = rates[0] if missing == "copy_reference" else own
    multiplier = rng.gamma(fit.size + trial["y"], 1 / (fit.size + learnt * (1 - left)), (10_000, 300))
    rest = multiplier * (own if missing == "at_random" else rates[0]) * left * np.exp(0.3 * trial["treat"].to_numpy())
    full = trial["y"].to_numpy() + rng.poisson(rest)
    each = np.array([rates[arm].mean() + (full - own)[:, trial["treat"] == arm].mean(axis=1) for arm in (0, 1)])
    table = gm.trial_means(fit, "treat", planned=1, per=12, missing=missing, reference=0, delta={1: 0.3}).table
    assert (abs(table["estimate"] / 12 - each.mean(axis=1)) < 4 * each.std(axis=1) / 100).all()
    assert_close(table["exposure"], trial.groupby("treat")["exposure"].sum())


def test_a_rate_is_the_model_corrected_over_the_arms_exposure():
    trial = with_dropout()
    fit = gm.glmer(
        "count ~ arm + offset(log(days))",
        trial.assign(
            days=trial["days"].mask(trial["count"].isna()), plan=trial["days"].mask(trial["count"].isna(), 30)
        ),
        family="poisson",
    )
    table = gm.trial_means(fit, "arm", visit="visit", subject="id", per=30, planned="plan").table
    rate = np.exp(fit.beta.cumsum()).to_numpy()[(trial["arm"] == "drug").astype(int)]
    cells = trial.assign(
        rate=rate,
        gap=(trial["count"] - rate * trial["days"]).fillna(0),
        days=trial["days"].mask(trial["count"].isna(), 30),
    )
    by_cell = cells.groupby(["arm", "visit"])
    assert_close(table["estimate"], 30 * (by_cell["rate"].mean() + by_cell["gap"].sum() / by_cell["days"].sum()))


def test_clusters_set_the_degrees_of_freedom(fit):
    assert set(gm.trial_means(fit, "arm", visit="visit", cluster="site").table["df"]) == {5}
    means = gm.trial_means(reference_fit("clusters.csv"), "arm")
    assert means.table["df"].tolist() == [4, 4] and gm.contrast(means, "arm").table["df"].tolist() == [8]


def test_a_subject_with_no_covariate_is_left_out_and_named():
    trial = with_dropout()
    fit = binomial(trial.assign(base=trial["base"].mask(trial["id"].isin([7, 9]))), VISITS)
    with pytest.warns(gm.FitWarning, match="2 subjects have no value of 'base', and are left out: '7', '9'"):
        assert gm.trial_means(fit, "arm", visit="visit").table["subjects"][0] == 28


def test_visits_are_in_order_of_time(fit):
    options = {"visit": "visit", "missing": "jump_to_reference", "reference": "control"}
    expected, trial = gm.trial_means(fit, "arm", **options).table["estimate"], with_dropout()
    words = trial["visit"].map({1: "start", 2: "early", 3: "middle", 4: "end"})
    for data in (
        trial.assign(visit=pd.Categorical("Week " + (4 * trial["visit"]).astype(str))),
        trial.assign(visit=pd.Categorical(words, words.unique())),
        trial.assign(visit=words, visitN=trial["visit"]),
    ):
        assert_close(gm.trial_means(binomial(data, VISITS), "arm", **options).table["estimate"], expected, rtol=1e-4)


def changed(trial, rows, **values):
    return trial.assign(**{name: trial[name].mask(rows, value) for name, value in values.items()})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: changed(d, d.index == 9, arm="drug"), {}, "'arm' changes within subject '3' of 'id'.*crossover"),
        (lambda d: changed(d, d.index == 9, visit=1), {}, "several rows for subject '3' of 'id' at 'visit' '1'"),
        (lambda d: d.assign(visit=d["visit"].map(dict(enumerate("xbcad")))), {}, "visits in 'visit' have no order"),
        (lambda d: changed(d, d["visit"] == 4, y=np.nan), {}, "Nobody was seen at the visit '4' of 'visit'"),
        (lambda d: changed(d, (d["visit"] == 4) & (d["arm"] == "drug"), y=np.nan), {}, "Nobody was seen in 'drug / 4'"),
        (lambda d: changed(d, d["id"] == 1, arm="third"), {}, "Nobody was seen in the arm 'third'.*subject '1'"),
        (lambda d: d.assign(base=d["x"]).dropna(), {}, "'base' is not known for subject '2' of 'id' at 'visit' '4'"),
        (lambda d: d, {"population": pd.DataFrame({"id": range(4, 61)})}, "lacks 2 fitted subjects of 'id': '2', '3'"),
        (lambda d: d, {"population": pd.DataFrame({"id": [2, *range(61)]})}, "several rows for subject '2'"),
        (
            lambda d: d,
            {"population": pd.DataFrame({"id": range(1, 61), "arm": "drug"})},
            "'control' in the data and 'drug'",
        ),
        (lambda d: d, {"cluster": "trials"}, "'trials' changes within"),
        (lambda d: d, {"missing": "jump_to_reference"}, "needs reference="),
        (lambda d: d, {"missing": "no_event", "estimator": "model"}, "only the default missing="),
        (lambda d: d, {"delta": {"drugs": 1}}, "Did you mean 'drug'"),
        (lambda d: d, {"planned": 30}, "completes counts"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.trial_means(binomial(change(with_dropout()), VISITS), "arm", visit="visit", **options)


def test_the_tipping_point_is_where_trial_means_change_their_conclusion():
    fit, shared = reference_fit("responders.csv"), {"visit": "visit", "reference": "placebo"}

    def compared(active, placebo, visit=3):
        means = gm.trial_means(fit, "arm", delta={"active": active, "placebo": placebo}, **shared)
        return gm.contrast(means, "arm", reference="placebo", measure="odds_ratio").table.iloc[visit]

    found = gm.tipping_point(fit, "arm", measure="odds_ratio", **shared)
    assert len(found.table) == 441 and found.significant and found.at == "4"
    row = found.table.iloc[100]
    assert_close(
        row[[*NUMBERS, "p_value", "df"]], compared(row["delta"], row["reference_delta"])[[*NUMBERS, "p_value", "df"]]
    )
    assert compared(found.delta, 0)["p_value"] == pytest.approx(0.05, abs=1e-3)
    early = gm.tipping_point(fit, "arm", at=2, measure="odds_ratio", deltas={"active": np.arange(-5, 6)}, **shared)
    assert not early.significant and compared(early.delta, 0, visit=1)["p_value"] == pytest.approx(0.05, abs=1e-3)
    ax = gm.plot(found)
    assert (
        "active" in ax.get_xlabel()
        and (ax.collections[0].get_array().ravel() == 2).sum() == (found.table["conf_low"] > 1).sum()
    )


def test_a_mean_that_rests_on_one_unit_has_no_interval():
    trial = make_trial().assign(site=lambda rows: np.where(rows["arm"] == "drug", -1, rows["id"]))
    with pytest.warns(gm.FitWarning, match="'drug' rests on one independent unit"):
        errors = gm.trial_means(binomial(trial, "y ~ arm + (1 | id)"), "arm", cluster="site").table["std_error"]
    assert errors.isna().tolist() == [False, True]
