import numpy as np
import pytest
from scipy.special import eval_legendre, roots_legendre

from torchfit.quadrature.rules import gauss_kronrod

pytestmark = pytest.mark.parametrize("size", [15, 21, 31, 41, 51, 61])


def legendre(nodes, degree):
    """Shifted Legendre polynomials (degree + 1, nodes), whose integrals are 1, 0, 0, ..."""
    return eval_legendre(np.arange(degree + 1)[:, None], 2 * nodes - 1)


def assert_degree(nodes, weights, degree):
    errors = legendre(nodes, degree + 1) @ weights - np.eye(degree + 2)[0]
    assert abs(errors[:-1]).max() < 1e-14
    assert abs(errors[-1]) > 1e-6


def test_kronrod_degree(size):
    rule, n = gauss_kronrod(size), size // 2
    assert_degree(rule.nodes, rule.kronrod, 3 * n + 1 + n % 2)


def test_gauss_degree(size):
    rule = gauss_kronrod(size)
    assert_degree(rule.nodes, rule.gauss, size - 2)
    np.testing.assert_allclose(2 * rule.nodes[1::2] - 1, roots_legendre(size // 2)[0], atol=1e-15)


def test_nodes_are_inside_and_weights_positive(size):
    rule = gauss_kronrod(size)
    assert len(rule.nodes) == size
    assert (np.diff([0, *rule.nodes, 1]) > 0).all()
    assert (rule.kronrod > 0).all()


def test_edges_are_extrapolated(size):
    rule = gauss_kronrod(size)
    found = legendre(rule.nodes, size - 1) @ rule.edges.T
    np.testing.assert_allclose(found, legendre(np.array([0.0, 1.0]), size - 1), atol=1e-12)


def test_null_rules_see_only_the_highest_degrees(size):
    rule = gauss_kronrod(size)
    responses = rule.nulls @ legendre(rule.nodes, size - 1).T
    for degree, response in enumerate(responses, size - 6):
        assert abs(response[:degree]).max() < 1e-14
        assert abs(response[degree]) > 0.05
