"""What to use for a family, or a function in a formula, that this package lacks."""

import re
from collections.abc import Collection

from pylme4gm.errors import DataError, listing, typo_suggestion

_NEGATIVE_BINOMIAL = r"neg(ative)?bin.*|nbinom2?|nbinomial|nb2?|gammapoisson|poissongamma"
# Patterns for a family's name, in lower case and without punctuation. "{counts}" is how to fit the negative binomial.
_FAMILIES = {
    r"gaussian.*|normal|linear|lognormal": "For a continuous response use lmer in R's lme4, or statsmodels' MixedLM.",
    r"(z[iao]|zero|hurdle|truncated).*": "R's glmmTMB fits zero-inflated, hurdle and truncated models.",
    r"nbinom12?|nb1": "R's glmmTMB fits that variance. For the variance mu + mu^2 / size, use {counts}.",
    _NEGATIVE_BINOMIAL: "For the negative binomial, with variance mu + mu^2 / size, use {counts}.",
    r"quasi(poisson.*)?": "For overdispersed counts use {counts}, or family='poisson' with covariance='sandwich'.",
    r"quasibinomial.*|betabinomial.*": (
        "For overdispersed proportions use family='binomial' with a random intercept for each row, or with "
        "covariance='sandwich'. R's glmmTMB fits the beta-binomial."
    ),
    r"gamma.*|inversegaussian.*": "R's lme4 fits it with glmer, and so does glmmTMB.",
    r"beta(family)?|ordbeta|tweedie|compois|genpois|tfamily|student": "R's glmmTMB fits it.",
    r"ordinal|cumulative.*|ologit|proportionalodds": "For an ordered response use clmm in R's ordinal package.",
    r"multinomial|categorical": "For several unordered categories use mblogit in R's mclogit package.",
    r"cox.*|survival|weibull|exponential": "For times to an event use R's coxme or survival package.",
    r"bernoulli|binary|binom|logistic|logit|probit|cloglog|binomial.+": (
        "Give the name alone, as family='binomial', and any other link than the logit in link=."
    ),
    r"pois|count|poisson.+": "Give the name alone, as family='poisson'.",
}
_FUNCTIONS = {
    "C": "Write factor(x) for C(x), or use a text or categorical column as it is.",
    "Q": "Put the name in backticks, as in `my column`.",
    "Treatment": 'Write relevel(factor(x), ref = "a") to set the reference level.',
    "ordered|as.ordered|as.character|str|Categorical": "Write factor(x).",
    "center": "Write scale(x, scale = FALSE).",
    "standardize|zscore": "Write scale(x).",
    "cr|rcs": "Write ns(x, df = 3) for a natural spline.",
    "s|te|ti|t2|pspline": "Write ns(x, df = 3) for a spline of fixed size. R's mgcv fits penalized smooths.",
    "ln": "Write log(x).",
    "logit": "Write qlogis(x).",
    "expit|invlogit|inv.logit": "Write plogis(x).",
    "power|pow|square": "Write I(x^2) for a power.",
    "where|if_else": "Write ifelse(condition, a, b).",
    "maximum|minimum|clip": "Write pmax(x, 0) or pmin(x, 1).",
    "ceil": "Write ceiling(x).",
    "std": "Write sd(x).",
    "Surv|frailty": "For times to an event use R's coxme or survival package.",
    "strata": "Write the stratum as a fixed factor, or as a random term: (1 | stratum).",
    "cluster|Error": "Write it as a random term, as in (1 | cluster).",
    "us": "Write (terms | group), which is unstructured.",
    "diag": "Write (terms || group) for uncorrelated numeric terms.",
    "ar1|cs|toep|ou": "R's glmmTMB fits structured covariances. Here write (terms | group) or (terms || group).",
}
_MODULE = re.compile(r"(np|numpy|math|pd|pandas|scipy\.special|scipy\.stats|special|stats)\.|[\w.]+:::?")


def _advice(table: dict[str, str], name: str) -> str | None:
    return next((advice for pattern, advice in table.items() if re.fullmatch(pattern, name)), None)


def check_family(family: object, supported: Collection[str]) -> None:
    """Refuse a family that is not one of `supported`, and name the tool that fits it."""
    if isinstance(family, str) and family in supported:
        return
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    folded = re.sub(r"[^a-z0-9]", "", name.casefold())
    counts = "family='negative_binomial'" if "negative_binomial" in supported else "glmer_nb()"
    advice = _advice(_FAMILIES, folded)
    remedy = f" {advice.format(counts=counts)}" if advice else typo_suggestion(name, supported)
    raise DataError(f"family={family!r} is not one of {listing(supported)}.{remedy}")


def function_advice(name: str, allowed: Collection[str]) -> str:
    """What to write in place of a function that a formula may not call."""
    module = _MODULE.match(name)
    bare = name[module.end() :] if module else name
    if bare in allowed:
        return f"Write {bare}() for {name}(): a formula calls R's functions, by their bare names."
    return _advice(_FUNCTIONS, bare) or (
        f"Compute that term as a column first, or use one of: {', '.join(sorted(allowed))}."
        + typo_suggestion(bare, allowed)
    )
