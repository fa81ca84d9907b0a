"""Does the 130/30 portfolio of the best Sharpe ratio beat equal weights out of sample?"""

import numpy as np
import pandas as pd

from torchlcg import portfolio

# Made-up weekly returns. For real ones, use portfolio.read_returns("prices.csv").
rng = np.random.default_rng(0)
betas, alphas = rng.uniform(0.6, 1.4, 30), rng.normal(0, 0.002, 30)
draws = alphas + betas * rng.normal(0.0015, 0.02, (520, 1)) + 0.02 * rng.standard_t(5, (520, 30))
returns = pd.DataFrame(draws, pd.date_range("2015-01-02", periods=520, freq="W-FRI"))

run = portfolio.backtest(
    returns,
    train=156,
    test=13,
    risk="variance",
    objective="ratio",
    max_short=0.3,
    max_weight=0.15,
    exposures={"beta": (betas, 0.9, 1.1)},
    costs=0.002 / 13,  # 20 basis points a trade, spread over the weeks for which it is held
)
print(pd.DataFrame(run.performance()).map("{:.1%}".format))
print(f"Turnover at the last rebalance: {run.portfolios[-1].turnover:.0%}")
