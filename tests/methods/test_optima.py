"""The solvers against dense matrices and SciPy's optimisers."""

import numpy as np
import pytest
from scipy import ndimage, optimize
from scipy.sparse.linalg import lsqr

from deblur_cli import restore, simulate
from deblur_cli.methods.driver import drive
from deblur_cli.methods.parts.discrepancy import Discrepancy, Fit
from deblur_cli.methods.problem import DataTerm, Problem
from deblur_cli.methods.registry import find_method
from tests.methods.matrix import Matrix
from tests.scenes import photo, satellite

SHAPE, MODES = (9, 8), {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}
KERNEL = np.array([[1, 2, 0], [1, 5, 2], [0, 3, 1]]) / 15
TIGHT = {
    "rn": {"tau": 0, "tolerance": 1e-8},
    "admm1": {"tolerance": 1e-11},
    "admm2": {"tolerance": 1e-11},
    "as": {"tolerance": 1e-9},
}
TIGHT["in"] = TIGHT["rn"]


def dense(apply):
    return np.array([apply(unit.reshape(SHAPE)).ravel() for unit in np.eye(np.prod(SHAPE))]).T


def matrices(boundary):
    def differences(x):
        ends = [x.take([0 if boundary == "periodic" else -1], axis) for axis in (0, 1)]
        return np.array([np.diff(x, axis=axis, append=ends[axis]) for axis in (0, 1)])

    blur = dense(lambda x: ndimage.convolve(x, KERNEL, mode=MODES[boundary]))
    rng = np.random.default_rng(0)
    data = blur @ (-40 + 335.0 * (rng.random(blur.shape[1]) > 0.5)) + rng.normal(0, 8, len(blur))
    return blur, dense(differences), data


def solve(data, **options):
    return restore(data.reshape(SHAPE), psf=KERNEL, full_scale=255, noise=8, **options)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("penalty", ["gradient", "identity"])
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("method", TIGHT)
def test_bounded_least_squares_agrees_with_lsq_linear(method, boundary, penalty, general):
    blur, differences, data = matrices(boundary)
    rng, weight = np.random.default_rng(1), 0.2
    matrix = differences if penalty == "gradient" else np.eye(len(blur))
    lower = rng.uniform(0, 60, SHAPE) * general
    upper = 255 - rng.uniform(0, 80, SHAPE) * general
    target = rng.normal(0, 30, len(matrix)) * general
    system, wanted = np.vstack([blur, weight * matrix]), np.concatenate([data, weight * target])
    best = optimize.lsq_linear(system, wanted, (lower.ravel(), upper.ravel()), method="bvls", tol=1e-14)
    result = solve(
        data,
        method=method,
        boundary=boundary,
        lambda_=weight,
        bounds=(lower, upper) if general else (0, 255),
        target=target.reshape(-1, *SHAPE).squeeze() if general else None,
        set=TIGHT[method] | {"penalty": penalty, "max-iterations": 5000},
    )
    assert np.sum((system @ result.image.ravel() - wanted) ** 2) / 2 == pytest.approx(best.cost, rel=1e-6)
    assert result.report["objective"] == pytest.approx(best.cost, rel=1e-6)
    assert best.active_mask.any()


@pytest.mark.parametrize("method", TIGHT)
def test_no_iterate_leaves_the_box(method):
    blur, _, data = matrices("zero")
    problem, seen = Problem(Matrix(blur), DataTerm(data[None]), 0.05, 8, 0.0, 255.0), []
    drive(
        find_method(method),
        problem,
        find_method(method).options(),
        lambda _count, _seconds, step: seen.append(step.x),
    )
    assert len(seen) > 2
    assert 0 <= np.min(seen) <= np.max(seen) <= 255


@pytest.mark.parametrize("boundary", MODES)
def test_projection_and_wiener_are_the_linear_solutions(boundary):
    blur, differences, data = matrices(boundary)
    best = np.linalg.solve(blur.T @ blur + 0.04 * differences.T @ differences, blur.T @ data).reshape(SHAPE)
    options = {"boundary": boundary, "lambda_": 0.2}
    np.testing.assert_allclose(
        solve(data, method="projection", bounds=(0, 255), set={"cg-tolerance": 1e-9}, **options).image,
        best.clip(0, 255),
        atol=1e-6,
    )
    np.testing.assert_allclose(
        solve(data, method="wiener", bounds="none", set={"exponent": 1}, **options).image, best, atol=0.2
    )


@pytest.mark.parametrize("boundary", MODES)
def test_tv_reaches_the_optimum_of_its_objective(boundary):
    blur, differences, data = matrices(boundary)

    def objective(x, smoothing=0.0):
        slopes, residual = (differences @ x).reshape(2, -1), blur @ x - data / 255
        lengths = np.sqrt((slopes**2).sum(0) + smoothing**2 + 1e-30)
        return residual @ residual / 2 + 0.01 * lengths.sum(), blur.T @ residual + 0.01 * differences.T @ (
            slopes / lengths
        ).ravel()

    best = optimize.minimize(
        objective,
        data / 255,
        (1e-5,),
        "L-BFGS-B",
        True,
        bounds=[(0, 1)] * len(data),
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    result = solve(
        data, method="tv", boundary=boundary, lambda_=0.01, bounds=(0, 255), set={"iterations": 600}
    )
    assert objective(result.image.ravel() / 255)[0] == pytest.approx(objective(best.x)[0], rel=2e-4)
    assert result.report["objective"] == pytest.approx(objective(best.x)[0], rel=2e-4)


# As in the paper, with its values of α.
POTENTIALS = {
    1: lambda t: abs(t) - 0.01 * np.log1p(abs(t) / 0.01),
    2: lambda t: np.sqrt(1e-4 + t**2) - 0.01,
    3: lambda t: (np.logaddexp(100 * t, -100 * t) - np.log(2)) / 100,
    4: lambda t: np.where(abs(t) <= 0.01, t**2 / 0.02, abs(t) - 0.005),
}


@pytest.mark.parametrize("potential", POTENTIALS)
def test_hq_reaches_the_optimum_of_each_potential(potential):
    blur, differences, data = matrices("reflect")
    phi = POTENTIALS[potential]
    best = optimize.minimize(
        lambda x: np.sum((blur @ x - data / 255) ** 2) + 0.01 * phi(differences @ x).sum(),
        data / 255,
        method="BFGS",
    )
    report = solve(
        data, method="hq", boundary="reflect", lambda_=0.01, bounds="none", set={"potential": potential}
    ).report
    assert report["objective"] == pytest.approx(best.fun, rel=1e-6)


def test_the_hq_preconditioner_cuts_pcg_steps_fourfold():
    options = {
        "simulate": True,
        "blur": "gaussian:sigma=1.5,size=7",
        "noise": "0.5%",
        "boundary": "reflect",
        "method": "hq",
        "lambda_": 5e-4,
    }
    with_it, without = (
        restore(photo(128), set={"precondition": each}, **options).report["cg_steps"]
        for each in (True, False)
    )
    assert without >= 4 * with_it


def test_least_squares_steps_are_lsqrs():
    blur, _, data = matrices("zero")
    fit = Fit(Problem(Matrix(blur), DataTerm(data[None])), Discrepancy())
    ours, steps = fit.least_squares(-data[None], 1.0, 8, 100)
    theirs, before = (lsqr(blur, data, atol=0, btol=0, iter_lim=count)[0] for count in (steps, steps - 1))
    np.testing.assert_allclose(ours[0], theirs, atol=1e-6)
    assert np.sqrt(np.mean((blur @ theirs - data) ** 2)) <= 8 < np.sqrt(np.mean((blur @ before - data) ** 2))


@pytest.mark.parametrize("level", [0.005, 0.01, 0.05])
def test_subspace_solves_shaws_problem(level):
    angles = (np.arange(200) + 0.5) * np.pi / 200 - np.pi / 2
    matrix = (
        np.pi
        / 200
        * np.add.outer(np.cos(angles), np.cos(angles))
        * np.sinc(np.add.outer(np.sin(angles), np.sin(angles))) ** 2
    )
    truth = np.exp(-4 * (angles - 0.5) ** 2) + np.exp(-4 * (angles + 0.5) ** 2)
    sigma = level / 200 * np.linalg.norm(matrix @ truth)
    data = matrix @ truth + sigma * np.random.default_rng(0).standard_normal(200)
    method = find_method("subspace")
    options = method.options(
        start=0.5,
        cg_tolerance=0.01,
        shrink=0.8,
        grow=1.5,
        leap=2,
        overshoot=0,
        gradient_tolerance=1e-3 / 200**0.5,
    )
    x, _ = drive(method, Problem(Matrix(matrix), DataTerm(data[None]), noise=sigma, lower=0.0), options)
    assert np.linalg.norm(x[0] - truth) < 0.03 * np.linalg.norm(truth)


def test_bounds_gain_on_a_black_sky_in_few_newton_steps():
    options = {
        "simulate": True,
        "quantize": False,
        "blur": "defocus:radius=3,edge=hard",
        "boundary": "reflect",
        "noise": 1,
        "lambda_": 0.02,
    }
    newton, clipped = (restore(satellite(), method=name, **options).report for name in ("rn", "projection"))
    assert newton["psnr"] > clipped["psnr"] + 3
    assert 2 <= newton["newton_steps"] <= 8 < newton["cg_steps"] < newton["products"]


@pytest.mark.parametrize("method", ["rn", "in", "admm1", "admm2", "as"])
def test_stopping_does_not_loosen_as_images_grow(method):
    blurred = simulate(satellite(32), boundary="periodic", quantize=False).image
    options = {
        "blur": "defocus:radius=3",
        "boundary": "periodic",
        "lambda_": 0.1,
        "noise": 2.55,
        "method": method,
        "full_scale": 255,
        "bounds": (0, 255),
    }
    small, large = (restore(np.tile(blurred, (count, count)), **options).report for count in (1, 6))
    assert large["objective"] / 36 == pytest.approx(small["objective"], rel=2e-3)
