from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, optimize, stats

from gridsleuth import InputError
from gridsleuth.methods.bank.logspline import LogSpline, ScoreTables

SHAPES = {
    "normal": [(1, stats.norm(1.02, 1e-4))],
    "gamma": [(1, stats.gamma(3))],
    "left-skewed": [(1, stats.skewnorm(-8))],
    "heavy-tailed": [(1, stats.t(3))],
    "bimodal": [(0.7, stats.norm()), (0.3, stats.norm(4, 0.5))],
    "far apart": [(0.5, stats.norm()), (0.5, stats.norm(40))],
}


def sample(name, count=4600, seed=0):
    rng = np.random.default_rng(seed)
    return np.concatenate([part.rvs(int(count * share), random_state=rng) for share, part in SHAPES[name]])


def reference_log_density(knots, values):
    """SciPy's natural spline, continued as straight lines."""
    spline = interpolate.CubicSpline(knots, values, bc_type="natural")

    def log_density(y):
        inner = np.clip(y, knots[0], knots[-1])
        return spline(inner) + spline(inner, 1) * (y - inner)

    return log_density


def area(function, knots):
    edges = [knots[0] - 30 * np.ptp(knots), knots[0] - np.ptp(knots), *knots, knots[-1] + np.ptp(knots)]
    return sum(
        integrate.quad(function, *ends)[0] for ends in pairwise([*edges, knots[-1] + 30 * np.ptp(knots)])
    )


@pytest.mark.parametrize("name", SHAPES)
def test_fits_integrate_to_one_and_recover_the_density(name):
    data = sample(name)
    fit = LogSpline.fit(data)
    reference = reference_log_density(fit.knots, fit.values)
    y = np.linspace(data.min() - data.std(), data.max() + data.std(), 20001)
    np.testing.assert_allclose(fit.logpdf(y), reference(y), atol=1e-5)
    assert area(lambda y: np.exp(reference(y)), fit.knots) == pytest.approx(1, abs=1e-5)
    density = sum(share * part.pdf(y) for share, part in SHAPES[name])
    assert np.trapezoid(np.abs(np.exp(fit.logpdf(y)) - density), y) < 0.06
    cdf = sum(share * part.cdf(y) for share, part in SHAPES[name])
    assert np.abs(np.exp(fit.logcdf(y)) - cdf).max() < 0.02


def test_no_other_values_at_these_knots_are_likelier():
    data = sample("gamma", 500)
    fit, y = LogSpline.fit(data), np.linspace(-30, 80, 50001)

    def loss(values):
        log_density = reference_log_density(fit.knots, values)
        return np.log(np.trapezoid(np.exp(log_density(y)), y)) - log_density(data).mean()

    assert optimize.minimize(loss, fit.values * 0.9).fun == pytest.approx(loss(fit.values), abs=1e-6)


def test_bic_spends_knots_only_where_the_shape_needs_them():
    assert len(LogSpline.fit(sample("normal")).knots) <= 5 < len(LogSpline.fit(sample("bimodal")).knots)


def test_tails_stay_finite_and_in_order():
    fit, y = LogSpline.fit(sample("gamma")), np.sinh(np.linspace(-20, 20, 401))
    z = fit.normal_scores(y)
    assert np.isfinite([z, fit.logcdf(y), fit.logsf(y)]).all()
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose(np.logaddexp(fit.logcdf(y), fit.logsf(y)), 0, atol=1e-12)


@pytest.mark.parametrize("name", ["normal", "gamma", "bimodal"])
def test_tables_agree_with_the_exact_scores(name):
    fit, y = LogSpline.fit(sample(name)), sample(name, seed=1)
    tables = ScoreTables.of(fit.knots[None, None], fit.values[None, None], np.array([[len(fit.knots)]]))
    z, log_slope = tables.scores(y[None, None])
    np.testing.assert_allclose(z[0, 0], fit.normal_scores(y), atol=5e-3)
    np.testing.assert_allclose(log_slope[0] + stats.norm.logpdf(z[0, 0]), fit.logpdf(y), atol=2e-2)
    assert np.isfinite(tables.scores(np.array([[[-1e30, 1e30]]]))[1]).all()


@given(st.integers(0, 10**6), st.integers(30, 2000), st.floats(-7, 3))
def test_any_mixture_gives_a_density_that_follows_its_samples(seed, count, exponent):
    rng = np.random.default_rng(seed)
    part = rng.integers(3, size=count)
    data = 1 + 10**exponent * rng.normal(rng.normal(0, 8, 3)[part], rng.lognormal(0, 1, 3)[part])
    fit = LogSpline.fit(data)
    np.testing.assert_allclose(fit.logpdf(fit.knots), fit.values, atol=2e-3)
    assert stats.kstest(fit.normal_scores(data), "norm").statistic < 2 / np.sqrt(count)


@pytest.mark.parametrize("data", [[1.0] * 100, [1.0, 2.0], [np.nan, *range(100)]])
def test_samples_with_no_density_are_refused(data):
    with pytest.raises(InputError):
        LogSpline.fit(data)
