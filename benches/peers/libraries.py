"""The updates of iterative_ensemble_smoother and graphite-maps, set up as ERT sets them up."""

# The libraries have no type stubs, and CI does not install them.
# mypy: disable-error-code="import-not-found, import-untyped"

from typing import Any

import iterative_ensemble_smoother as ies
import networkx as nx
import numpy as np
import scipy.sparse as sp
from graphite_maps.linear_regression import linear_boost_ic_regression
from graphite_maps.precision_estimation import fit_precision_cholesky_approximate
from iterative_ensemble_smoother.enif import EnIF
from problems import Floats, Problem, Shape


def _prepared(kind: Any, problem: Problem, **options: Any) -> Any:
    variances = np.full(len(problem.values), problem.std**2)
    smoother = kind(covariance=variances, observations=problem.values, alpha=1, **options)
    smoother.prepare_assimilation(
        Y=problem.responses, observation_perturbations=problem.perturbations
    )
    return smoother


def es(problem: Problem) -> Floats:
    return np.asarray(_prepared(ies.ESMDA, problem).assimilate_batch(X=problem.prior))


def adaptive_es(problem: Problem) -> Floats:
    smoother = _prepared(ies.AdaptiveESMDA, problem)
    batches = np.array_split(problem.prior, -(-len(problem.prior) // 10_000))
    return np.vstack([smoother.assimilate_batch(X=batch) for batch in batches])


def lattice(shape: Shape) -> nx.Graph:
    # networkx reverses the axes, so sorting its nodes numbers them with the first axis fastest.
    return nx.convert_node_labels_to_integers(nx.grid_graph(shape), ordering="sorted")


def enif(problem: Problem, graph: nx.Graph) -> Floats:
    members = problem.prior.T
    precision = fit_precision_cholesky_approximate(members, graph, 2, use_tqdm=False)
    known = problem.operator_known
    h = problem.operator if known else linear_boost_ic_regression(members, problem.responses.T)
    unexplained = np.var(problem.responses - h @ problem.prior, axis=1, ddof=1)
    options = {"parameter_precision": sp.csc_array(precision), "solver": "cholesky"}
    posterior = _prepared(EnIF, problem, **options).assimilate(
        X=problem.prior, linearized_model=sp.csc_array(h), residual_covariance=unexplained
    )
    return np.asarray(posterior)
