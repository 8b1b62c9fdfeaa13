"""Treatment-group means with intervals for generalized linear mixed models, fitted by lme4.

The names in `__all__` are the public interface. They load on first use, so importing the package
is quick and does not start R.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pylme4gm.errors import DataError, Error, FitError, FitWarning, FormulaError, SetupError
from pylme4gm.version import __version__

if TYPE_CHECKING:
    from pylme4gm.assessment.anova import anova
    from pylme4gm.assessment.checks.check_fit import check_fit
    from pylme4gm.assessment.checks.result import Checks
    from pylme4gm.files.read_data import read_data
    from pylme4gm.fit import Fit
    from pylme4gm.fitting import from_r, glmer, glmer_nb, read_rds
    from pylme4gm.means.contrasts.average import average
    from pylme4gm.means.contrasts.contrast import contrast
    from pylme4gm.means.contrasts.joint_test import joint_test
    from pylme4gm.means.group_means import conditional_means, group_means, marginal_means
    from pylme4gm.means.least_squares import ls_means
    from pylme4gm.means.results import Contrasts, GroupMeans
    from pylme4gm.report.documents.write_report import write_report
    from pylme4gm.report.plots.plot import plot
    from pylme4gm.study.coverage_tables import Study
    from pylme4gm.study.designs import Design
    from pylme4gm.study.runner import run_study
    from pylme4gm.study.simulate_trial import simulate_trial
    from pylme4gm.trial.tipping_point import TippingPoint, tipping_point
    from pylme4gm.trial.trial_means import trial_means

_HOMES = {
    "assessment.anova": ["anova"],
    "assessment.checks.check_fit": ["check_fit"],
    "assessment.checks.result": ["Checks"],
    "files.read_data": ["read_data"],
    "means.group_means": ["conditional_means", "group_means", "marginal_means"],
    "means.contrasts.average": ["average"],
    "means.contrasts.contrast": ["contrast"],
    "means.contrasts.joint_test": ["joint_test"],
    "means.least_squares": ["ls_means"],
    "means.results": ["Contrasts", "GroupMeans"],
    "fit": ["Fit"],
    "fitting": ["from_r", "glmer", "glmer_nb", "read_rds"],
    "report.documents.write_report": ["write_report"],
    "report.plots.plot": ["plot"],
    "study.designs": ["Design"],
    "study.simulate_trial": ["simulate_trial"],
    "study.runner": ["run_study"],
    "study.coverage_tables": ["Study"],
    "trial.trial_means": ["trial_means"],
    "trial.tipping_point": ["TippingPoint", "tipping_point"],
}

_ELSEWHERE = {
    "lmer": "For a continuous response use lmer in R's lme4, or statsmodels' MixedLM.",
    "nlmer": "R's lme4 fits nonlinear mixed models.",
    "glm": "glmer() needs no random term.",
    "glm_nb": "glmer_nb() needs no random term.",
    "emmeans": "ls_means() gives emmeans' means.",
    "drop1": "anova(fit) tests each term that can be dropped.",
    "lrtest": "anova(smaller, larger) gives the likelihood-ratio test.",
    "bootMer": "Use fit.confint(method='bootstrap'), or fit.simulate() and fit.update().",
    "ranef": "Use fit.random_effects().",
    "fixef": "Use fit.beta, or fit.coefficients.",
    **{
        method: f"It is a method of the fit: fit.{method}()."
        for method in ("predict", "confint", "residuals", "simulate", "update", "icc", "random_effects")
    },
}

__all__ = [
    "Checks", "Contrasts", "DataError", "Design", "Error", "Fit", "FitError", "FitWarning", "FormulaError",
    "GroupMeans", "SetupError", "Study", "TippingPoint", "__version__", "anova", "average", "check_fit",
    "conditional_means", "contrast", "from_r", "glmer", "glmer_nb", "group_means", "joint_test", "ls_means",
    "marginal_means", "plot", "read_data", "read_rds", "run_study", "simulate_trial", "tipping_point", "trial_means",
    "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"pylme4gm.{module}"), name)
    problem = f"module 'pylme4gm' has no attribute {name!r}"
    if name in _ELSEWHERE:  # given a name and no object, Python adds no look-alike of its own
        raise AttributeError(f"{problem}. {_ELSEWHERE[name]}", name=name)
    raise AttributeError(problem)


def __dir__() -> list[str]:
    return __all__
