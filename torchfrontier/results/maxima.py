"""The distinct optima of one fit's criterion, as a table."""

import numpy as np
import pandas as pd

from torchfrontier.core.optimise.maxima import SAME
from torchfrontier.core.status import Status
from torchfrontier.results.member import Member


def maxima(member: Member) -> pd.DataFrame:
    fit = member.fit
    loglik, status, params = (
        np.concatenate([member.of(own)[None], member.of(others)])
        for own, others in zip((fit.loglik, fit.status, fit.params), fit.maxima[:3], strict=True)
    )
    kept = [0]
    for place in np.argsort(status, kind="stable"):
        # Searches that run off to infinity all stop in different places, and one stands for them.
        ran_off = status[place] == Status.NO_FINITE_OPTIMUM and not (status[kept] == Status.NO_FINITE_OPTIMUM).any()
        found = status[place] <= Status.BOUNDARY or (ran_off and loglik[place] > loglik[kept].max())
        if found and loglik[place] > -np.inf and not np.isclose(loglik[place], loglik[kept], rtol=0, atol=SAME).any():
            kept.append(int(place))
    kept.sort(key=lambda place: -loglik[place])
    facts = {
        "loglik": loglik[kept],
        "status": pd.Series([Status(code) for code in status[kept]], dtype=object),
        "reported": np.equal(kept, 0),
    }
    table = pd.concat([pd.DataFrame(facts), pd.DataFrame(params[kept], columns=list(member.names))], axis=1)
    return table.rename_axis("maximum")
