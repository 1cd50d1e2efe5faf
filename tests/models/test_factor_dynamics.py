import numpy as np
import pytest
from statsmodels.tsa.api import VAR
from support import STATES, autoregression, close, frame

import torchfrontier as tfr


def test_the_autoregression_is_that_of_statsmodels(states):
    result = tfr.fit(data=states, **STATES, model="kss", factors=2, cost=True)
    factors = result.factors()[["factor_1", "factor_2"]].to_numpy()
    peer, table = VAR(factors).fit(2), result.factor_dynamics(lags=2)
    close(table[["estimate", "std_error"]].T, [peer.params.T.ravel(), peer.stderr.T.ravel()], 1e-5)
    expected = result.loadings().iloc[:, 1:].to_numpy() @ peer.forecast(factors, 3).T
    close(result.forecast(3, lags=2)["effect"], expected.ravel(), 1e-5)
    values, vectors = np.linalg.eigh(peer.sigma_u)
    leading = result.factor_shocks(lags=2).query("shock == 1")
    close(leading["value"].abs(), abs(peer.resid @ vectors[:, -1]), 1e-5)
    close(leading["share"], values[-1] / values.sum(), 1e-5)
    with pytest.raises(tfr.DataError, match="fewer lags"):
        result.forecast(lags=5)


ROUGH = pytest.mark.xfail(reason="kss takes factors to be smooth, and covers 55% here, as the manual says")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
@pytest.mark.parametrize(
    ("model", "periods", "root"), [("ife", 30, -0.6), ("ife", 10, 0.7), pytest.param("kss", 30, 0.9, marks=ROUGH)]
)
def test_forecasts_cover_and_gain_on_a_random_walk(model, periods, root):
    random = np.random.default_rng(0)
    loadings, x = 0.2 * random.normal(size=(60, 40, 1)), random.normal(size=(60, 40, periods + 1))
    effect = (loadings - loadings.mean(1, keepdims=True)) * autoregression(random, (60, 1, periods + 1), root)
    panel, figures = tfr.Panel(0.5 * x + effect + 0.1 * random.normal(size=x.shape), x[..., None]), []
    for member, truth in enumerate(effect[..., -1]):
        data = frame(panel, member)
        new = data[data["year"] == 2000 + periods]
        result = tfr.fit("y ~ x0", data.drop(new.index), entity="firm", time="year", model=model, factors=1)
        ahead, held, rows = result.forecast(), result.forecast(lags=0), result.predict(new)
        inside = (ahead["lower"] < truth) & (truth < ahead["upper"]), new["y"].between(rows["lower"], rows["upper"])
        figures.append([*map(np.mean, inside), *(np.mean((one["effect"] - truth) ** 2) for one in (ahead, held))])
    effects, responses, error, naive = np.mean(figures, 0)
    print(model, periods, root, effects, responses, (error / naive) ** 0.5)
    assert min(effects, responses) > 0.88 and error < (0.5 if root < 0 else 1.25) * naive
