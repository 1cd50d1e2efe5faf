import numpy as np
import pytest
import torch
from scipy import optimize
from support import close, tensor

from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import Bounds, minimise
from torchfrontier.core.optimise.search import Search, Start, highest, unit_interval_starts


def rosenbrock(point, steepness):
    return (steepness[:, None] * (point[:, 1:] - point[:, :-1] ** 2) ** 2 + (1 - point[:, :-1]) ** 2).sum(-1)


def run(function, data, start, lower=-np.inf, upper=np.inf, iterations=500, seen=None):
    def evaluate(point, data):
        if seen is not None:
            seen.append(len(point))
        return derivatives.value_and_gradient(function, point, data)

    bounds = Bounds(*(tensor(limit).expand_as(start) for limit in (lower, upper)))
    identity = torch.eye(start.shape[1]).double().expand(len(start), -1, -1)
    return minimise(
        evaluate, data, start, bounds, identity, noise=tensor(1e-14).expand(len(start)), iterations=iterations
    )


def test_each_member_takes_the_path_that_it_takes_alone():
    steepness, start, seen = tensor([1.0, 10.0, 100.0, 1000.0]), tensor([[-1.2, 1.0, 0.5]] * 4), []
    together = run(rosenbrock, steepness, start, seen=seen)
    assert together.converged.all()
    close(together.point, np.ones((4, 3)), 1e-5)
    alone = [int(run(rosenbrock, steepness[[m]], start[[m]]).iterations) for m in range(4)]
    assert together.iterations.tolist() == alone
    assert seen[0] == 4
    assert seen[-1] == 1


def test_bounds_are_reached_exactly_and_agree_with_scipy():
    rng = np.random.default_rng(0)
    matrices, targets = rng.normal(size=(40, 8, 5)), 2 * rng.normal(size=(40, 8))

    def squares(point, data):
        return ((data[0] @ point[..., None])[..., 0] - data[1]).square().sum(-1)

    outcome = run(squares, (tensor(matrices), tensor(targets)), torch.full((40, 5), 0.5).double(), 0.0, 1.0)
    expected = np.array([optimize.lsq_linear(a, b, (0, 1), "bvls").x for a, b in zip(matrices, targets, strict=True)])
    assert outcome.converged.all()
    close(outcome.point, expected, 1e-6)
    assert np.array_equal(outcome.point.numpy() == 0, abs(expected) < 1e-12)


def test_a_member_that_is_undefined_or_out_of_iterations_is_not_converged():
    outcome = run(rosenbrock, tensor([np.nan, 1e-3, 1e4]), tensor([[-1.2, 1.0]] * 3), iterations=30)
    assert outcome.converged.tolist() == [False, True, False]
    assert outcome.iterations[[0, 2]].tolist() == [0, 30]


def test_a_step_into_an_undefined_region_is_shortened():
    outcome = run(lambda point, _: 50 * point[:, 0] - point[:, 0].log(), (), tensor([[1.0]]))
    close(outcome.point, [[0.02]])


@pytest.mark.parametrize("tilt", [-0.3, 0.3])
def test_the_higher_of_two_peaks_is_found(tilt):
    def wave(point, tilt):
        return torch.cos(9 * point[:, 0] - 1.4) + tilt * point[:, 0]

    search = Search(wave, lambda _, tilt: 1e-14 + 0 * tilt, tensor([tilt]), 100)
    best = highest([search.run(start) for start in unit_interval_starts(search, wanted=torch.tensor([True]))])
    grid = torch.linspace(0, 1, 100_001).double()[:, None]
    close(best.point[0], grid[wave(grid, tilt).argmax()], 1e-5)


def test_restarts_from_the_exact_hessian_solve_a_badly_scaled_problem():
    scales = tensor([[1e-1, 1, 1e5]])
    search = Search(lambda p, s: -rosenbrock(p * s, tensor([100.0])), lambda p, _: 1e-14 + 0 * p[:, 0], scales, 500)
    start = torch.zeros(1, 3).double()
    outcome = search.run(Start(start, Bounds(start - np.inf, start + np.inf), torch.tensor([True])))
    assert outcome.converged
    close(outcome.point * scales, np.ones((1, 3)), 1e-5)
