"""What the plots draw."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from ot_beta import solve_sample
from ot_beta.plot import plot_links, plot_plan, plot_scores

from .support.problems import clouds, host

X_A, X_B = clouds(d=2)
each_form = pytest.mark.parametrize(
    "form", [lambda x: x, lambda x: x.plan, lambda x: x.sparse_plan]
)


@each_form
def test_a_plan_is_drawn_with_its_marginals_and_outliers(backend, form):
    result, ax = solve_sample(backend(X_A), backend(X_B)), Figure().subplots()
    assert plot_plan(form(result), ax=ax) is ax
    rows, columns = ax.child_axes
    assert np.allclose(ax.images[0].get_array(), host(result.plan))
    assert np.allclose(rows.patches[0].get_data().values, host(result.marginal_a))
    assert columns.collections[0].get_offsets()[:, 0].tolist() == [38, 39]


@each_form
@pytest.mark.parametrize("max_links", [20, 2000])
def test_links_join_the_points_that_share_mass(form, max_links):
    result, ax = solve_sample(X_A, X_B), Figure().subplots()
    assert plot_links(X_A, X_B, form(result), max_links=max_links, ax=ax) is ax
    links, _, _, outliers = ax.collections
    drawn = {tuple(ends.ravel()) for ends in links.get_segments()}
    assert drawn <= {(*X_A[i], *X_B[j]) for i, j in np.argwhere(result.plan)}
    assert len(drawn) == min(max_links, np.count_nonzero(result.plan))
    assert np.array_equal(outliers.get_offsets(), X_B[-2:])


def test_points_that_are_not_in_the_plane_are_refused():
    with pytest.raises(ValueError, match="to the plane"):
        plot_links(*clouds(), np.ones((30, 40)), ax=Figure().subplots())


def test_scores_are_drawn_in_order_with_the_outliers_marked(backend):
    result, ax = solve_sample(backend(X_A), backend(X_B)), Figure().subplots()
    assert plot_scores(result, ax) is ax
    _, second, outliers = (x.get_offsets()[:, 1] for x in ax.collections)
    assert np.array_equal(second, np.sort(host(result.scores_b)))
    assert np.array_equal(outliers, second[-2:])
