"""Our calls into POT's private module. CI runs them on the oldest and the newest POT."""

import numpy as np
import ot
import pytest

from ot_beta._solvers.pot_simplex import emd, has_sparse_simplex, sparse_emd
from ot_beta._solvers.solution import Ending

from ..support.problems import clouds, costs, exact, weights

M, A, B = costs(*clouds(9, 11)), weights(9), weights(11, 1)


def test_the_dense_simplex_is_pots_public_one():
    plan, value, u, v, ending = emd(3 * A, 3 * B, M)
    assert ending is Ending.CONVERGED and plan == pytest.approx(ot.emd(A, B, M))
    assert [value, A @ u + B @ v] == pytest.approx([exact(M, A, B)] * 2)


@pytest.mark.skipif(not has_sparse_simplex(), reason="This POT has no sparse simplex")
def test_the_sparse_simplex_is_the_dense_one_and_says_if_there_is_no_plan():
    rows, columns = np.indices(M.shape).reshape(2, -1)
    i, j, masses, u, v, ending = sparse_emd(A, B, rows, columns, M.ravel())
    assert ending is Ending.CONVERGED
    assert [masses @ M[i, j], A @ u + B @ v] == pytest.approx([exact(M, A, B)] * 2)
    assert sparse_emd(A, B, rows[11:], columns[11:], M[1:].ravel())[-1] is Ending.INFEASIBLE
