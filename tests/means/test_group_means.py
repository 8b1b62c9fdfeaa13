import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import COUNT, NUMBERS, assert_close, binomial, make_trial, numbers, rscript

import pylme4gm as gm

BY = ["arm", "visit"]


class OnAGrid:
    """The logistic model again, on a fixed grid, with every derivative by differences."""

    def __init__(self, fit, trial):
        self.X, self.y, self.subject = (
            fit.X,
            trial["y"].to_numpy()[:, None],
            pd.get_dummies(trial["id"]).to_numpy(float),
        )
        self.u = np.linspace(-8, 8, 321)
        self.prior = stats.norm.pdf(self.u) / stats.norm.pdf(self.u).sum()
        self.psi = np.append(fit.beta, fit.sigma)

    def mean(self, psi):
        return special.expit((self.X @ psi[:-1])[:, None] + psi[-1] * self.u)

    def joint(self, psi):
        return np.exp(self.subject.T @ stats.bernoulli.logpmf(self.y, self.mean(psi))) * self.prior

    def posterior(self, psi):
        return self.joint(psi) / self.joint(psi).sum(axis=1, keepdims=True)

    def slope(self, function, psi=None):
        psi = self.psi if psi is None else psi
        return np.array([(function(psi + step) - function(psi - step)) / 2e-4 for step in 1e-4 * np.eye(len(psi))])

    def scores(self, psi):
        return self.slope(lambda at: np.log(self.joint(at).sum(axis=1)), psi)

    def covariances(self):
        observed = np.linalg.inv(-self.slope(lambda psi: self.scores(psi).sum(axis=1)))
        products = self.scores(self.psi) @ self.scores(self.psi).T
        return {
            "observed": observed,
            "empirical": np.linalg.inv(products),
            "sandwich": observed @ products @ observed,
            "lme4": observed,
        }


@pytest.fixture(scope="module")
def grid(binary_fit):
    grid = OnAGrid(binary_fit, make_trial())
    grid.known = grid.covariances()
    return grid


def shares(trial, by):
    member = pd.get_dummies(trial.groupby(by).ngroup()).to_numpy(float)
    return member / member.sum(axis=0)


@pytest.mark.parametrize("covariance", ["observed", "empirical", "sandwich", "lme4"])
def test_marginal_covariance_between_groups(binary_fit, grid, trial, covariance):
    def estimate(psi):
        return grid.mean(psi) @ grid.prior @ shares(trial, BY)

    means, gradient = gm.marginal_means(binary_fit, BY, covariance=covariance), grid.slope(estimate)
    assert_close(means.table["estimate"], estimate(grid.psi), rtol=1e-9)
    assert_close(
        means.vcov,
        gradient.T @ grid.known[covariance] @ gradient,
        rtol=1e-3,
        atol=5e-6 if covariance == "lme4" else 1e-7,
    )


@pytest.mark.parametrize("by", [BY, ["site", "visit"]])  # few groups, and enough for the sparse products
def test_conditional_covariance_between_groups(binary_fit, grid, trial, by):
    def parts(psi):
        return np.einsum("ni,nq,nk->iqk", grid.subject, shares(trial, by), grid.mean(psi), optimize=True)

    def estimate(psi):
        return np.einsum("iqk,ik->q", parts(psi), grid.posterior(psi))

    h, weights = parts(grid.psi), grid.posterior(grid.psi)
    h = h - np.einsum("iqk,ik->iq", h, weights)[:, :, None]
    gradient = grid.slope(estimate)
    means = gm.conditional_means(binary_fit, by)
    assert_close(means.table["estimate"], estimate(grid.psi), rtol=1e-5)
    expected = (
        np.einsum("iqk,irk,ik->qr", h, h, weights, optimize=True) + gradient.T @ grid.known["observed"] @ gradient
    )
    assert_close(means.vcov, expected, rtol=1e-3, atol=1e-7)


def test_random_covariates_add_the_influence_terms(binary_fit, grid, trial):
    share = shares(trial, ["visit"])

    def estimate(psi):
        return grid.mean(psi) @ grid.prior @ share

    pull = grid.subject.T @ (share * ((grid.mean(grid.psi) @ grid.prior)[:, None] - estimate(grid.psi)))
    through_fit = grid.scores(grid.psi).T @ grid.known["observed"] @ grid.slope(estimate)
    found = gm.marginal_means(binary_fit, "visit", covariance="sandwich", random_covariates=True)
    assert_close(found.vcov, (pull + through_fit).T @ (pull + through_fit), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("means", [gm.marginal_means, gm.conditional_means])
@pytest.mark.parametrize("method", ["exact", "paper", "authors"])
def test_the_overall_mean_is_the_average_of_the_groups(count_fit, means, method):
    parts, whole = means(count_fit, BY, method=method), means(count_fit, None, method=method)
    weights = parts.table["n"].to_numpy() / 240
    assert list(whole.table) == ["n", "observed", *NUMBERS]
    assert_close(whole.table["estimate"], weights @ parts.table["estimate"], rtol=1e-12)
    assert_close(whole.vcov, weights @ parts.vcov @ weights, rtol=1e-8)


def test_with_sigma_zero_everything_is_the_glms(trial, tmp_path):
    trial["y"] = (
        (trial["x"].groupby(trial["id"]).rank(method="first") + (trial["id"] % 3 == 0)).isin([2, 4]).astype(int)
    )
    fit = binomial(trial, "y ~ arm * x + (1 | id)")
    assert fit.sigma == 0 and fit.singular and fit.converged
    trial.to_csv(tmp_path / "trial.csv", index=False)
    printed = rscript(
        """trial <- read.csv("trial.csv", stringsAsFactors = TRUE)
        model <- glm(y ~ arm * x, binomial, trial, control = list(epsilon = 1e-14))
        show <- function(rows) {
          X <- model.matrix(~ arm * x, rows); mu <- plogis(drop(X %*% coef(model))); g <- colMeans(mu * (1 - mu) * X)
          cat(sprintf("%.15g", c(mean(mu), sqrt(g %*% vcov(model) %*% g))), "")
        }
        for (a in levels(trial$arm)) show(subset(trial, arm == a))
        for (a in levels(trial$arm)) show(transform(trial, arm = factor(a, levels(arm))))""",
        tmp_path,
    )
    own, standardized = np.array(printed.split(), dtype=float).reshape(2, 2, 2)
    for means in (
        gm.marginal_means(fit, "arm"),
        *(gm.conditional_means(fit, "arm", method=m) for m in ("exact", "paper", "authors")),
    ):
        assert_close(means.table[NUMBERS[:2]], own)
    assert_close(gm.marginal_means(fit, "arm", method="authors").table[NUMBERS[:2]], own, rtol=1e-3)
    found = gm.marginal_means(fit, "arm", standardize="arm")
    assert_close(found.table[NUMBERS[:2]], standardized)
    assert "held fixed" in found.notes[0]


def test_intervals(count_fit, binary_fit):
    z = stats.norm.ppf(0.95)

    def columns(fit, interval):
        return gm.marginal_means(fit, "arm", interval=interval, level=0.9).table[NUMBERS].to_numpy().T

    mean, error, *limits = columns(count_fit, "direct")
    assert_close(limits, [mean - z * error, mean + z * error])
    assert_close(columns(count_fit, "inverse")[2:], mean * np.exp(np.outer([-z, z], error / mean)))
    low, high = np.log(columns(count_fit, "lognormal")[2:])
    assert_close(stats.lognorm.stats((high - low) / (2 * z), scale=np.exp((high + low) / 2)), [mean, error**2])
    mean, error, *limits = columns(binary_fit, "inverse")
    assert_close(special.logit(limits), special.logit(mean) + np.outer([-z, z], error / (mean * (1 - mean))))


def test_group_means_holds_all_five(count_fit, trial):
    table = gm.group_means(count_fit, BY, interval="lognormal")
    assert list(table) == [*BY, "estimand", "n", *NUMBERS]
    for estimand, means in (("marginal", gm.marginal_means), ("conditional", gm.conditional_means)):
        for suffix in ("", "_at_mean"):
            expected = means(
                count_fit,
                BY,
                at_mean=bool(suffix),
                interval="lognormal" if estimand == "marginal" else "inverse",
            )
            assert expected.estimand == estimand + suffix
            assert_close(
                table.loc[table["estimand"] == expected.estimand, NUMBERS],
                expected.table[NUMBERS],
                rtol=1e-12,
            )
    observed = table.query("estimand == 'observed'")
    assert_close(observed[NUMBERS[:2]], trial.groupby(BY)["count"].agg(["mean", "sem"]))
    clustered = trial.groupby(["arm", "id"])["count"].mean().groupby("arm").sem()
    assert_close(gm.group_means(count_fit, "arm").query("estimand == 'observed'")["std_error"], clustered)


def test_at_mean(count_fit, trial):
    rows = pd.DataFrame(count_fit.X).assign(offset=np.log(trial["days"])).groupby(trial["arm"]).mean()
    expected = np.exp(rows @ np.append(count_fit.beta, 1) + count_fit.sigma**2 / 2)
    assert_close(gm.marginal_means(count_fit, "arm", at_mean=True).table["estimate"], expected)


def test_rates(count_fit, trial):
    table = gm.marginal_means(count_fit, "arm", per=30).table
    totals = trial.groupby("arm")[["count", "days"]].sum()
    assert_close(table["observed"], 30 * totals["count"] / totals["days"])
    rates = 30 * np.exp(count_fit.X @ count_fit.beta.to_numpy() + count_fit.sigma**2 / 2)
    assert_close(table["estimate"], pd.Series(rates).groupby(trial["arm"]).mean())
    assert_close(numbers(count_fit, per=60), 2 * numbers(count_fit, per=30), rtol=1e-10)
    logged = gm.glmer_nb(COUNT.replace("log(days)", "log_days"), trial.assign(log_days=np.log(trial["days"])))
    assert_close(numbers(logged, per=30), numbers(count_fit, per=30))


@pytest.mark.parametrize("offset", ["", "offset(days / 50) + ", "offset(log10(days)) + ", "offset(x) + "])
def test_a_rate_needs_a_log_offset(trial, offset):
    with pytest.raises(gm.DataError, match=r"per=30 needs.*offset\(log\(exposure\)\)"):
        gm.marginal_means(gm.glmer(f"count ~ arm + {offset}(1 | id)", trial, family="poisson"), "arm", per=30)


def test_labels_keep_their_types_and_order(trial):
    trial = trial.assign(
        week=trial["visit"].map({1: "Week 10", 2: "Week 2", 3: "Week 1", 4: "baseline"}),
        late=trial["visit"] > 2,
        dose=pd.Categorical(trial["visit"], [9, 4, 3, 2, 1]),
        day=pd.to_datetime("2024-01-09") - pd.to_timedelta(trial["visit"], "D"),
    )
    fit = binomial(trial)
    expected = {
        "week": ["baseline", "Week 1", "Week 2", "Week 10"],
        "late": [False, True],
        "dose": [4, 3, 2, 1],
    }
    for name, labels in {**expected, "day": sorted(set(trial["day"])), "visit": [1, 2, 3, 4]}.items():
        column = gm.marginal_means(fit, name).table[name]
        assert column.tolist() == labels and column.dtype == trial[name].dtype


def test_results_show_as_tables(trial):
    means = gm.marginal_means(binomial(trial.assign(label="<b>" + trial["arm"])), "label")
    for result in (means, gm.contrast(means, "label")):
        assert "<table" in result._repr_html_() and "&lt;b&gt;drug" in result._repr_html_()
        assert "95%" in repr(result) and "std_error" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "amr"}, "Did you mean 'arm'"),
        ({"by": ["arm", "arm"]}, "twice"),
        ({"by": 3}, "by=3"),
        ({"method": "exat"}, "Did you mean 'exact'"),
        ({"interval": "lognormal"}, "log link"),
        ({"level": 95}, "level=95 must be a number between 0 and 1"),
        ({"level": float("nan")}, "level=nan"),
        ({"covariance": "robust"}, "covariance='robust'"),
        ({"per": 30}, "count model"),
        ({"at_mean": "yes"}, "at_mean='yes'"),
        ({"standardize": "visit"}, "must be one of the by= columns"),
        ({"by": "site", "standardize": "site"}, "not among the model's terms"),
    ],
)
def test_bad_arguments(binary_fit, options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.marginal_means(binary_fit, **{"by": "arm", **options})
