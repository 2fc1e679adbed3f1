import casadi as ca
import numpy as np
import pytest

from controlsim.numerics.kkt import Kkt, Pattern


def kkt_of(matrix, variables, held):
    sparsity = ca.sparsify(ca.DM((matrix != 0) + np.eye(len(matrix)))).sparsity()
    pattern = Pattern(sparsity, variables)
    return Kkt(pattern, matrix[pattern.rows, pattern.columns], np.isin(np.arange(variables), held))


@pytest.mark.parametrize("variables", [6, 60], ids=["dense", "sparse"])
def test_the_step_solves_the_system_without_the_held_variables(variables):
    rng, equations = np.random.default_rng(0), variables // 2
    root, slopes = rng.normal(size=(variables, variables)), rng.normal(size=(equations, variables))
    hessian = root @ root.T + np.eye(variables)
    matrix = np.block([[hessian, slopes.T], [slopes, np.zeros((equations, equations))]])
    right = rng.normal(size=(len(matrix), 2))
    kkt = kkt_of(matrix, variables, held=[0])

    step = kkt.solve(right)
    assert not step[0].any()
    np.testing.assert_allclose(step[1:], np.linalg.solve(matrix[1:, 1:], right[1:]), atol=1e-7)
    np.testing.assert_allclose(kkt.times(step), matrix @ step, atol=1e-10)
    np.testing.assert_allclose(kkt.reduced_hessian, kkt.tangent.T @ hessian @ kkt.tangent, atol=1e-10)


def test_an_infinite_slope_of_a_held_variable_does_no_harm():
    kkt = kkt_of(np.array([[1.0, 0, np.inf], [0, 2, 1], [np.inf, 1, 0]]), 2, held=[0])
    step = kkt.solve(np.array([[1.0], [5], [2]]))
    np.testing.assert_allclose(step.ravel(), [0, 2, 1])
    np.testing.assert_allclose(kkt.times(np.array([[0.0], [2], [0]])).ravel(), [0, 4, 2])
