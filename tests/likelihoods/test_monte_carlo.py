"""The loop of fit, check and refine, on a method whose bias is given for each grid."""

from types import SimpleNamespace

import numpy as np
import pytest

from fracjax._fitting.deadline import Deadline
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.monte_carlo import TOLERATED, Attempt, Checked, refine


def run(biases, faults=(), least_bias=0.0, deadline=None):
    """The solution, and the grids that were fitted. A bias of None asks for the same grid again."""
    problem = SimpleNamespace(deadline=deadline or Deadline(), take=lambda sets: problem)
    grids = []

    def fit_and_check(part, substeps, starts):
        grids.append(substeps)
        found = Solution(np.zeros(1), np.eye(1), faults=[*faults], settings={"substeps": substeps})
        bias = biases[substeps]
        if bias is None:
            return [Checked(found, Attempt(substeps, found))]
        retry = Attempt(2 * substeps, found) if bias > TOLERATED else None
        return [Checked(found, retry, bias, least_bias)]

    [solution] = refine(problem, [Attempt(4, Solution(np.zeros(1), np.eye(1)))], fit_and_check)
    return solution, grids


def test_the_grid_is_refined_until_its_bias_is_tolerated():
    solution, grids = run({4: 2.0, 8: 0.5, 16: 0.1})
    assert grids == [4, 8, 16]
    assert solution.settings["substeps_error"] == 0.1
    assert not solution.faults and not solution.notes


@pytest.mark.parametrize(
    ("given", "fitted", "reason"),
    [
        ({"biases": {4: 2.0, 8: 2.5}}, [4, 8], "no larger with 4 substeps"),
        ({"biases": {4: 9.0}, "least_bias": 3.0}, [4], "even 64 substeps would leave about 3"),
        ({"biases": {4: 2.0}, "faults": ["On a boundary."]}, [4], "failed for another reason"),
        ({"biases": {4: None}}, [4] * 6, "kept moving"),
        ({"biases": {4: 2.0}, "deadline": Deadline.after(1e-9)}, [4], "too coarse"),
    ],
)
def test_it_stops_where_another_fit_would_not_help_and_says_why(given, fitted, reason):
    solution, grids = run(**given)
    assert grids == fitted
    assert reason in solution.faults[-1]
