import pytest
from support import BINARY, assert_close, binomial, numbers, python

import pylme4gm as gm


@pytest.mark.parametrize(
    "term",
    [
        "system('touch {file}')",
        "I(file.create('{file}'))",
        "base::system('touch {file}')",
        "quit()",
        "log(get('file.create')('{file}'))",
        "(file.create)('{file}')",
        "'file.create'('{file}')",
        "`file.create`('{file}')",
        "I((function() file.create('{file}'))())",
        "I({{file.create('{file}')}})",
        "I(x <- 1)",
        "x[file.create('{file}')]",
        "(1 | file.create('{file}'))",
        "(file.create('{file}') | id)",
        "poly(x, degree = file.create('{file}'))",
        "x; file.create('{file}')",
        "x\n# comment\nfile.create('{file}')",
        "splines:::ns(x, 2)",
        "I(x$y)",
        "scale(x, center = eval(parse(text = 'quit()')))",
        "I(x |> file.create())",
        "factor(x, levels = 1:1e9)",
        "poly(x, 1e6)",
        "ns(x, df = 10^6)",
        "bs(x, deg = 1000)",
        "cut(x, 1e9)",
    ],
)
def test_code_in_a_formula_is_refused(trial, term, tmp_path):
    with pytest.raises(gm.FormulaError):
        binomial(trial, f"y ~ (1 | id) + {term.format(file=tmp_path / 'touched')}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ amr + (1 | id)", "Did you mean 'arm'"),
        ("y ~ C(arm) + (1 | id)", r"factor\(x\)"),
        ("y ~ Q('arm') + (1 | id)", "backticks"),
        ("y ~ 'arm' + (1 | id)", "backticks"),
        ("y ~ arm + 1 | id", "in brackets"),
        ("~ arm + (1 | id)", "needs a response"),
        ("y ~ study arm + (1 | id)", "cannot parse"),
        ("", "cannot parse"),
        (None, "must be text"),
        ("y ~ . + (1 | id)", "Name each column"),
        ("y ~ x**2 + (1 | id)", r"I\(x\^2\)"),
        ("y ~ y + (1 | id)", "also on the right"),
        ("factor(y) ~ x + (1 | id)", "event="),
        ("cut(x, 2) ~ arm + (1 | id)", "event="),
        ("y ~ pi + (1 | id)", "'pi', which is not a column"),
        ("y ~ I(x * T) + (1 | id)", "'T', which is not a column"),
        ("y ~ arm + (1 | letters)", "'letters', which is not a column"),
        ("y ~ relevel(arm, 'none') + (1 | id)", "must be an existing level"),
        ("y ~ factor(id) + (1 | id)", "subject ID 'id'"),
        ("y ~ " + "x + " * 3000 + "(1 | id)", "the limit is 10,000"),
        ("y ~ (1 | id) + " + "I(" * 40 + "x" + ")" * 40, "nested over 30"),
        ("y ~ (1 | id) + " + "(" * 2000 + "x" + ")" * 2000, "cannot parse|nested"),
        ("y ~ (1 | id) + " + "-" * 5000 + "x", "cannot parse|nested"),
        ("y ~ (1 | id) + " + " * ".join(f"I(x^{k})" for k in range(25)), "over 1,000 terms"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_mistakes_are_explained(trial, formula, message):
    with pytest.raises(gm.FormulaError, match=message):
        binomial(trial, formula)


def test_ordinary_terms_are_accepted(trial):
    formula = """y ~ (arm + scale(x))^2 + splines::ns(days, df = 2) + factor(visit, levels = 5:1)
                 + I(site %in% c("site 1", "site 2")) + sqrt(abs(x - median(x))) + ifelse(days > 30, 1, 0) + (1 | id)"""
    fit = binomial(trial, formula)
    assert len(fit.beta) == 12 and "armdrug:scale(x)" in fit.beta.index
    assert_close(fit.X, binomial(trial, formula, nagq=1, warm_start=False).X, rtol=0)


def test_awkward_names_and_labels_are_only_text(trial, binary_fit):
    names = {"y": "1st outcome", "arm": "bras d'étude", "x": 'system("x")', "visit": "trial", "id": "患者 id"}
    trial = trial.replace({"arm": {"drug": 'drug"); quit("no'}}).rename(columns=names)
    fit = binomial(trial, "`{y}` ~ `{arm}` + `{x}` + `{visit}` + (1 | `{id}`)".format(**names))
    assert_close(numbers(fit, names["arm"]), numbers(binary_fit))
    assert fit.beta.index[1] == '`bras d\'étude`drug"); quit("no'
    assert fit.modes.index.tolist() == list(range(1, 61))


def test_limits_refuse_quickly_within_4_gb(tmp_path):
    printed = python(
        """import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import numpy as np, pylme4gm as gm
from support import *
trial = make_trial(subjects=25_000).assign(patient=lambda d: "P" + d["id"].astype(str), weight=np.arange(100_000) / 7)
for call in (
    lambda: binomial(trial, "y ~ arm + patient + (1 | id)"),
    lambda: binomial(trial, "y ~ factor(days) * factor(x) + (1 | id)"),
    lambda: binomial(trial, "y ~ arm + (patient | site)"),
    lambda: gm.group_means(binomial(trial), "weight"),
):
    try:
        call()
    except gm.DataError as error:
        print(error)
""",
        tmp_path,
    ).splitlines()
    causes = [
        "patient alone needs 24999",
        "factor(days):factor(x) alone",
        "(patient | site)",
        "'weight' has 100,000",
    ]
    assert [cause in line for cause, line in zip(causes, printed, strict=True)] == [True] * 4


def test_a_long_sum_is_not_deep(trial):
    assert_close(binomial(trial, BINARY + " + x" * 600).beta, binomial(trial).beta)
