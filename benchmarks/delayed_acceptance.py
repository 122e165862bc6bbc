"""tinyDA's multilevel delayed acceptance for the posterior of `inverse_problems.Flow`.

tinyDA requires NumPy 1, which this package cannot use, so it is not in the extra ``bench``. It does run with
NumPy 2. Version 0.9.20 is the last that imports without Ray:

    pip install arviz && pip install --no-deps tinyDA==0.9.20
"""

import contextlib
import io
import math
from types import SimpleNamespace

import numpy as np
import scipy.linalg
from chains import Laplace, mass_factor, predict, sparse
from firedrake import *

with contextlib.redirect_stdout(io.StringIO()):  # It says that Ray is missing.
    import tinyDA


class CrankNicolson(tinyDA.GaussianRandomWalk):
    """A proposal that keeps the standard normal, with tinyDA's tuning of the step.

    tinyDA's own keeps the prior, not the Laplace approximation, and factorises its covariance at each step.
    """

    def __init__(self, seed):
        super().__init__(np.eye(1), scaling=0.3, adaptive=True)
        self.rng = np.random.default_rng(seed)

    def make_proposal(self, link):
        x, size = link.parameters, min(self.scaling, 1)
        return math.sqrt(1 - size**2) * x + size * self.rng.standard_normal(len(x))

    def get_acceptance(self, proposal_link, previous_link):
        new, old = (
            link.posterior + link.parameters @ link.parameters / 2 for link in (proposal_link, previous_link)
        )
        return math.exp(min(new - old, 0))


def delayed_acceptance(flows, measured, error, *, subchains, steps, seed):
    """The log flux at each step on the finest of two or more levels, and each level's calls for a step.

    The unknowns are the finest level's normals, whose noise is restricted to the other levels. The proposals
    keep level 0's Laplace approximation, and tinyDA's adaptive error model corrects the coarse heads.
    ``subchains`` has the steps of each level for one of the next. A tenth more steps warm the chain up.
    """
    laplace, fine = Laplace(flows[0], measured, error), flows[-1].V
    factor = mass_factor(fine)
    restrictions = [sparse(interpolate(TrialFunction(flow.V), fine)).T.tocsr() for flow in flows[:-1]]
    to_coarse = np.linalg.solve(laplace.factor.toarray(), (restrictions[0] @ factor).toarray())
    approximation = laplace.gaussian._replace(
        mode=laplace.gaussian.mode @ to_coarse,
        directions=scipy.linalg.polar(laplace.gaussian.directions @ to_coarse)[0],
    )
    prior = SimpleNamespace(logpdf=lambda x: -np.sum(approximation.transform(x) ** 2) / 2)

    def posterior(flow, restriction):
        def model(x):
            load = factor @ approximation.transform(x)
            values = predict(flow, load if restriction is None else restriction @ load)
            return values["heads"], values["log_flux"]

        likelihood = tinyDA.GaussianLogLike if restriction is None else tinyDA.AdaptiveGaussianLogLike
        return tinyDA.Posterior(prior, likelihood(measured, error**2 * np.eye(len(measured))), model)

    np.random.seed(seed)  # tinyDA accepts and rejects by NumPy's global generator.
    before, warm_up = np.array([flow.calls for flow in flows]), steps // 10
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        chains = tinyDA.sample(
            list(map(posterior, flows, [*restrictions, None])),
            CrankNicolson(seed),
            warm_up + steps,
            initial_parameters=[np.zeros(fine.dim())],
            subchain_length=list(subchains) if len(flows) > 2 else subchains[0],
            adaptive_error_model="state-independent",
            store_coarse_chain=False,
        )
    links = chains[f"chain_l{len(flows) - 1}_0" if len(flows) > 2 else "chain_fine_0"]
    calls = (np.array([flow.calls for flow in flows]) - before) / (warm_up + steps)
    return np.array([link.qoi for link in links[-steps:]]), calls
