import math

import numpy as np
import pytest
from scipy import integrate, special
from scipy.stats import qmc

from randjax import theory

# f = x² − 4x − 2, with noise uniform on [−½, ½].
PARABOLA = {"convexity": 2, "holder": 1, "sigma": 12**-0.5}


def test_gains_of_the_papers_example():
    assert theory.granichin_gains(**PARABOLA) == pytest.approx((3**0.5 / 4, 2 / 3**0.5))
    one = theory.granichin_gains(**PARABOLA, measurements=1, nu=36)
    assert one == pytest.approx((0.0798, 6.264), rel=1e-3)
    assert theory.granichin_rate(smoothness=5) == pytest.approx(0.8)
    assert theory.granichin_threshold(convexity=2, smoothness=5) == pytest.approx(0.2)


def test_scalar_closed_forms():
    lipschitz, sigma, mu, best, n = 3.0, 0.7, 1.3, 2.0, 400
    given = {"convexity": mu, "holder": lipschitz / 2, "sigma": sigma}
    beta = 4 * (sigma / lipschitz) ** 0.5 / 3**0.25
    assert theory.granichin_gains(**given).beta == pytest.approx(beta)
    two = 9 * lipschitz * sigma / (4 * 3**0.5 * mu**2 * n**0.5)
    assert theory.granichin_bound(steps=n, **given) == pytest.approx(two)
    arbitrary = theory.granichin_bound(steps=n, independent=False, **given)
    assert arbitrary == pytest.approx(two * 2**0.5)
    one = 4.5 * lipschitz * math.hypot(best, sigma) / (6**0.5 * mu**2 * n**0.5)
    bound = theory.granichin_bound(steps=n, measurements=1, nu=best**2, **given)
    assert bound == pytest.approx(one)


def test_higher_smoothness_follows_the_formulas():
    given = {"convexity": 2, "holder": 3, "sigma": 1, "smoothness": 5, "moments": (75, 0.2)}
    assert theory.granichin_gains(**given).beta == pytest.approx((37.5 / (20 * 0.36)) ** 0.1)
    kappa = 5**1.2 * 4**-0.8 / 4 * 0.5**0.8 * 3**0.4
    bound = theory.granichin_bound(steps=100, **given)
    assert bound == pytest.approx(100**-0.8 * kappa * 75**0.8 * 0.2**0.4)
    assert theory.granichin_evaluations(mean_squared_error=bound, **given) == 200
    assert theory.granichin_evaluations(mean_squared_error=bound * 0.999, **given) == 202


@pytest.mark.parametrize("smoothness", [2, 2.5, 3, 3.5, 4, 5])
def test_kernel_moments_match_the_explicit_kernels(smoothness):
    def integrand(u):
        return 2 * u**smoothness * abs(12 * u if smoothness <= 3 else 5 * u * (15 - 84 * u**2))

    bias = integrate.quad(integrand, 0, 0.5, points=[(15 / 84) ** 0.5])[0]
    second = 12 if smoothness <= 3 else 75
    assert theory.kernel_moments(smoothness=smoothness) == pytest.approx((second, bias), rel=1e-3)
    radial = theory.kernel_moments(smoothness=smoothness, dim=4, kernel="radial")
    assert radial == pytest.approx((4 * second, 2 ** (smoothness + 1) * bias), rel=1e-3)


def test_the_product_kernel_explodes():
    product = theory.kernel_moments(smoothness=5, dim=10, kernel="product")
    assert product.second == pytest.approx(750 * 2.25**9)
    assert theory.kernel_moments(smoothness=5, dim=10**4, kernel="product").second == math.inf
    assert theory.kernel_moments(dim=10**4, kernel="product").second == pytest.approx(12e4)


@pytest.mark.parametrize(
    ("dim", "accuracy", "confidence", "count"),
    [
        (2, 0.1, 0.95, 94),
        (3, 0.1, 0.99, 1098),
        (1, 0.2, 0.9, 5),
        (1, 0.25, 0.75, 2),
        (2, 5, 0.9, 1),
    ],
)
def test_random_search_counts(dim, accuracy, confidence, count):
    assert theory.random_search_count(dim=dim, accuracy=accuracy, confidence=confidence) == count


def test_random_search_in_any_box_and_dimension():
    for box in ({"volume": 4}, {"widths": 2}, {"widths": [1, 4]}):
        assert theory.random_search_wait(dim=2, accuracy=0.1, **box) == pytest.approx(400 / math.pi)
    huge = {"dim": 2000, "accuracy": 1, "widths": 10}
    count = theory.random_search_count(confidence=1 - 1 / math.e, **huge)
    expected = math.log(10**2000 * math.factorial(1000)) - 1000 * math.log(math.pi)
    assert math.log(count) == pytest.approx(expected, rel=1e-12)
    assert theory.random_search_wait(**huge) == math.inf


def test_replication_counts():
    assert theory.replication_count(sigma=1, error=0.1, confidence=0.95) == 385
    assert theory.replication_count(sigma=0, error=0.1, confidence=0.95, samples=5) == 5


def test_students_quantile_restores_the_confidence_of_an_estimated_sigma():
    sigmas = np.random.default_rng(0).standard_normal((2000, 5)).std(axis=1, ddof=1)

    def coverage(**extra):
        counts = [
            theory.replication_count(sigma=s, error=0.1, confidence=0.95, **extra) for s in sigmas
        ]
        return special.erf(0.1 * np.sqrt(np.array(counts) / 2)).mean()

    assert coverage() < 0.89
    assert coverage(samples=5) == pytest.approx(0.95, abs=0.01)


def test_halton_bound():
    given = {"dim": 4, "discrepancy": 1e-4, "lipschitz": 3, "exponent": 0.5}
    assert theory.halton_bound(**given, norm="sup") == pytest.approx(3 * 0.1**0.5)
    assert theory.halton_bound(**given) == pytest.approx(3 * 0.2**0.5)
    points = np.sort(qmc.Halton(1, scramble=False).random(21)[1:, 0])
    discrepancy = 1 / 20 + np.ptp(np.arange(20) / 20 - points)
    worst = np.abs(np.linspace(0, 1, 1001)[:, None] - points).min(axis=1).max()
    assert worst <= theory.halton_bound(dim=1, discrepancy=discrepancy, lipschitz=1) < 4 * worst


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.granichin_gains(**PARABOLA, smoothness=1), "smoothness"),
        (lambda: theory.granichin_gains(**PARABOLA, measurements=3), "measurements"),
        (lambda: theory.granichin_gains(convexity=1, holder=1, sigma=0), "sigma or nu"),
        (lambda: theory.kernel_moments(kernel="radiel"), "'radial'"),
        (lambda: theory.random_search_wait(dim=2, accuracy=1, widths=[1, 2, 3]), "widths"),
        (lambda: theory.random_search_wait(dim=2, accuracy=1, widths=1, volume=1), "not both"),
        (lambda: theory.replication_count(sigma=1, error=1, confidence=95), "confidence"),
        (lambda: theory.halton_bound(dim=1, discrepancy=2, lipschitz=1), "discrepancy"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
