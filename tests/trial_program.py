"""Trial means from their definitions, with the exact jackknife. It shares no code with the package.

The model has an intercept, the arm, a slope in the visit, one covariate and a normal subject effect, which is
integrated on a fixed grid. Arrays have a row for each subject and a column for each visit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

GRID = np.linspace(-7, 7, 71)
PRIOR = special.softmax(-(GRID**2) / 2)


@dataclass
class Data:
    is_count: bool
    y: np.ndarray
    exposure: np.ndarray
    """As a share of the planned one."""
    arm: np.ndarray
    x: np.ndarray
    scenario: np.ndarray
    shift: np.ndarray
    subgroup: np.ndarray

    def keeping(self, subjects):
        return Data(self.is_count, *(values[subjects] for values in list(vars(self).values())[1:]))

    def design(self, arm):
        visit = np.arange(self.y.shape[1])
        return np.stack(np.broadcast_arrays(1.0, np.reshape(arm, (-1, 1)), visit, self.x[:, None]), axis=-1)

    def means(self, parameters, arm, shift=0.0):
        """(subjects, visits, grid) per planned exposure."""
        eta = (self.design(arm) @ parameters[:4] + shift)[..., None] + parameters[4] * GRID
        return np.exp(eta) if self.is_count else special.expit(eta)

    def joint(self, parameters, arm, up_to=None):
        """(subjects, grid) the prior times the likelihood of the responses up to a visit."""
        y, mean = self.y[..., None], self.means(parameters, arm) * self.exposure[..., None]
        log_density = y * np.log(mean) + (-mean if self.is_count else (1 - y) * np.log1p(-mean))
        return PRIOR * np.exp(np.nansum(log_density[:, : None if up_to is None else up_to + 1], axis=1))

    def forecast(self, parameters, learnt, predicted, shift=0.0, up_to=None):
        joint = self.joint(parameters, learnt, up_to)
        return np.einsum("svg,sg->sv", self.means(parameters, predicted, shift), joint) / joint.sum(axis=1)[:, None]


def fitted(data, start):
    def deviance(parameters):
        joint = data.joint(parameters, data.arm)
        residual = np.nan_to_num(data.y[..., None] - data.means(parameters, data.arm) * data.exposure[..., None])
        residual = residual * (joint / joint.sum(axis=1)[:, None])[:, None]
        score = np.append(np.einsum("svg,svp->p", residual, data.design(data.arm)), (residual @ GRID).sum())
        return -np.log(joint.sum(axis=1)).sum(), -score

    return optimize.minimize(deviance, start, jac=True, method="BFGS").x


def completed(data, parameters, marginal, sequential):
    seen, visits = ~np.isnan(data.y), np.arange(data.y.shape[1])
    last = np.where(seen, visits, -1).max(axis=1)
    rest = np.where(seen, 1 - data.exposure, 1)
    left = (visits >= last[:, None]) & (rest > 0)
    predicted = np.where(np.isin(data.scenario, ["jump_to_reference", "copy_reference"]), 0, data.arm)
    learnt = np.where(data.scenario == "copy_reference", 0, data.arm)
    after = data.forecast(parameters, learnt, predicted, data.shift[:, None])
    filled = np.where(left, after, data.forecast(parameters, data.arm, data.arm))
    y = np.nan_to_num(data.y) + rest * filled * (data.scenario != "no_event")[:, None]
    history = np.where(seen, data.y / data.exposure, y)
    for t in visits[-2::-1] if sequential else ():
        forecast = data.forecast(parameters, data.arm, data.arm, up_to=t)
        for arm, target in ((arm, target) for arm in (0, 1) for target in visits[t + 1 :]):
            X = np.column_stack([np.ones(len(y)), forecast[:, target], history[:, t], marginal[arm][:, target]])
            stayers, leavers = (data.arm == arm) & (last > t), (data.arm == arm) & (last == t)
            y[leavers, target] = X[leavers] @ np.linalg.lstsq(X[stayers], y[stayers, target], rcond=None)[0]
    return y


def estimates(data, parameters, sequential):
    """By arm, visit and subgroup."""
    marginal = [data.means(parameters, arm) @ PRIOR for arm in (0, 1)]
    y = completed(data, parameters, marginal, sequential)
    by_arm = [
        [
            marginal[arm][members].mean(axis=0) + (y - marginal[arm])[members & (data.arm == arm)].mean(axis=0)
            for members in (data.subgroup == label for label in np.unique(data.subgroup))
        ]
        for arm in (0, 1)
    ]
    return np.swapaxes(by_arm, 1, 2).ravel()


def jackknife(data, sequential=False, unit=None):
    """The estimates and their covariance, with a refit for each unit left out."""
    unit = np.arange(len(data.y)) if unit is None else unit
    parameters = fitted(data, np.array([0, 0, 0, 0, 0.5]))
    samples = [data.keeping(unit != left_out) for left_out in np.unique(unit)]
    replicates = [estimates(sample, fitted(sample, parameters), sequential) for sample in samples]
    return estimates(data, parameters, sequential), np.cov(replicates, rowvar=False, bias=True) * (len(samples) - 1)
