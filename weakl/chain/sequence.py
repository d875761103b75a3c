"""The one chain from rows to quantiles, which the backtest, the daily model and the estimators all run."""

from collections.abc import Callable, Sequence

from weakl.chain.days import remember_paths
from weakl.chain.replay import Replay
from weakl.chain.steps.additive import run_additive
from weakl.chain.steps.blend import blend
from weakl.chain.steps.breaks import follow_breaks
from weakl.chain.steps.floors import mark_exports
from weakl.chain.steps.intervals import add_quantiles
from weakl.chain.steps.intraday import correct_intraday
from weakl.chain.steps.lead_free import run_lead_free
from weakl.chain.steps.quality import mark_quality
from weakl.chain.steps.safety_net import apply_safety_net
from weakl.chain.steps.weather_errors import add_weather_errors

Step = Callable[[Replay], None]

STEPS: tuple[Step, ...] = (
    mark_quality,
    run_lead_free,
    run_additive,
    correct_intraday,
    blend,
    follow_breaks,
    apply_safety_net,
    mark_exports,
    add_weather_errors,
    add_quantiles,
    remember_paths,
)


def run_chain(replay: Replay, steps: Sequence[Step] = STEPS) -> Replay:
    for step in steps:
        step(replay)
    return replay
