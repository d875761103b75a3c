import numpy as np
import pytest
from arch.bootstrap import MovingBlockBootstrap, StationaryBootstrap

from weakl import InputError, bootstrap_errors, skill_score
from weakl.numerics.evaluation.intervals import interval_scores

RANDOM = np.random.default_rng(0)
ACTUAL, NOISE = np.full(2000, 100.0), RANDOM.normal(size=2000)


@pytest.mark.parametrize("method", ["stationary", "moving"])
def test_the_standard_error_matches_theory_and_grows_with_dependence(method):
    found = bootstrap_errors(ACTUAL, ACTUAL + NOISE, block=5, method=method, resamples=500)
    assert found["rmse"].value == pytest.approx(np.sqrt(np.mean(NOISE**2)))
    assert found["mape"].value == pytest.approx(np.abs(NOISE).mean())
    assert found["mae"].standard_error == pytest.approx(np.abs(NOISE).std() / np.sqrt(2000), rel=0.15)
    assert found["rmse"].low < found["rmse"].value < found["rmse"].high
    repeated = bootstrap_errors(ACTUAL, ACTUAL + NOISE[:125].repeat(16), block=64, method=method, resamples=500)
    assert repeated["mae"].standard_error == pytest.approx(4 * found["mae"].standard_error, rel=0.3)


@pytest.mark.parametrize(("method", "sampler"), [("stationary", StationaryBootstrap), ("moving", MovingBlockBootstrap)])
def test_the_resamples_have_the_distribution_of_archs(method, sampler):
    errors = np.abs(NOISE[:50].cumsum())
    theirs = sampler(12, errors, seed=0).apply(np.mean, 6000)
    ours = bootstrap_errors(ACTUAL[:50], ACTUAL[:50] + errors, block=12, method=method, resamples=6000)["mae"]
    assert (ours.standard_error, ours.low, ours.high) == pytest.approx(
        (theirs.std(), *np.quantile(theirs, [0.025, 0.975])), rel=0.04
    )


def test_the_skill_test_tells_a_better_forecast_from_an_equal_one():
    other = RANDOM.normal(size=2000)
    better, equal = (
        skill_score(ACTUAL, ACTUAL + share * NOISE, ACTUAL + other, block=5, resamples=500) for share in (0.8, 1)
    )
    assert better.value == pytest.approx(1 - 0.8 * np.abs(NOISE).mean() / np.abs(other).mean())
    assert better.p_value < 0.01 and better.low > 0
    assert equal.p_value > 0.05 and equal.low < 0 < equal.high
    with pytest.raises(InputError, match="equally long"):
        skill_score(ACTUAL, ACTUAL, ACTUAL[1:], block=5)


def test_pinball_loss():
    scores = interval_scores(np.array([1.0, 5.0]), np.array([[0.0, 2.0], [0.0, 2.0]]), [0.1, 0.9])
    assert scores["pinball_by_quantile"] == pytest.approx({"q10": 0.3, "q90": 1.4})
    assert scores["coverage"] == {"80": 50}
