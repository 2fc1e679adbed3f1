from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlsim.numerics import scaling
from controlsim.numerics.kkt import null_space


def triplets(matrix):
    rows, columns = np.nonzero(matrix)
    return matrix[rows, columns], rows, columns


@given(st.integers(0, 10_000), st.integers(4, 6))
def test_the_pairing_has_the_largest_product(seed, width):
    random = np.random.default_rng(seed)
    matrix = 10 ** random.uniform(-4, 4, (4, width)) * (
        (random.random((4, width)) < 0.6) | (np.eye(4, width) > 0)
    )
    entries, rows, columns = triplets(matrix)
    paired = scaling.pair(entries, rows, columns, matrix.shape)
    best = max(matrix[range(4), choice].prod() for choice in permutations(range(width), 4))
    assert len(set(columns[paired])) == 4
    assert entries[paired].prod() > 0.96 * best


def test_paired_entries_become_one_unless_another_would_be_huge():
    matrix = np.array([[5.0, 0, 0], [30, 3, 0], [1e6, 0, 2]])
    entries, rows, columns = triplets(matrix)
    sizes = scaling.equation_sizes(entries, rows, scaling.pair(entries, rows, columns, (3, 3)))
    assert sizes == pytest.approx([5, 3, 1e4])


def test_a_singular_pattern_and_bad_numbers_still_give_sizes():
    entries, rows, columns = np.array([2.0, 4.0, np.nan]), np.array([0, 1, 2]), np.array([0, 0, 1])
    paired = scaling.pair(entries, rows, columns, (4, 3))
    assert (paired < 0).sum() == 2
    assert scaling.equation_sizes(entries, rows, paired) == pytest.approx([2, 4, 1, 1])


@pytest.mark.parametrize(("size", "repeats"), [(10, 0), (10, 1), (200, 0), (200, 1)])
def test_the_null_space_is_whole_and_orthonormal(size, repeats):
    matrix = np.eye(size - 3, size) - 0.9 * np.eye(size - 3, size, 1) + 0.2 * np.eye(size - 3, size, 3)
    matrix = np.vstack([matrix, *[matrix[0] + matrix[1]] * repeats])
    basis = null_space(*triplets(matrix), matrix.shape)
    assert basis.T @ basis == pytest.approx(np.eye(3))
    assert matrix @ basis == pytest.approx(0, abs=1e-12)
