"""Data envelopment analysis: `dea`, `dea_peers` and `fit_dea`."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from typing import Any, cast

import pandas as pd

from torchfrontier.analysis.dea.benchmarking import Benchmarking
from torchfrontier.analysis.dea.hull import Returns
from torchfrontier.analysis.dea.measures import Measure, Orientation
from torchfrontier.analysis.dea.options import DeaOptions, Direction
from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.data.books import Books, Headings
from torchfrontier.data.frames import AnyFrame
from torchfrontier.data.quantities import Columns
from torchfrontier.data.rivals import Frontier, Rivals
from torchfrontier.data.rows import Table
from torchfrontier.results.dea import DeaResults
from torchfrontier.results.dea_regression import Determinants


class _Default(str):
    """An argument's default, which can be told from the same word given on purpose."""


_OUTPUT = cast(Orientation, _Default("output"))


def dea(
    data: AnyFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    by: Hashable | None = None,
    rts: Returns = "crs",
    orientation: Orientation = _OUTPUT,
    input_prices: Columns | None = None,
    output_prices: Columns | None = None,
    fixed_inputs: Columns | None = None,
    bad_outputs: Columns | None = None,
    measure: Measure = "radial",
    direction: Direction = "own",
    reference: AnyFrame | None = None,
    frontier: Frontier = "period",
    super_efficiency: bool = False,
    slacks: bool = False,
    shadow_prices: bool = False,
    returns_to_scale: bool = False,
    bootstrap: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Score each row against the hull of the rows of its period (and group), by data envelopment analysis.

    Beside the keys and `efficiency` come `scale_efficiency` under variable returns, and the columns that the arguments
    below name. `dea_peers` gives the peers, and `fit_dea` a summary, figures and a regression on determinants.

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    inputs : str or list
        The columns of the inputs' quantities.
    outputs : str or list
        The columns of the outputs' quantities.
    entity : label, optional
        The column that names the firm. An (entity, time) MultiIndex serves in its place.
    time : label, optional
        The column that names the period, as in `torchfrontier.fit`.
    by : label, optional
        A column whose groups are each treated on their own.
    rts : {"crs", "vrs", "nirs", "ndrs", "fdh"}
        Constant, variable, non-increasing or non-decreasing returns to scale, or the free disposal hull.
    orientation : {"output", "input", "both"}
        What is improved. Left out, it is "output" for the radial measure and "both" for the others.
    input_prices : str or list, optional
        A column for each of `inputs`, in the same order. Adds `cost_efficiency` and `allocative_efficiency`.
    output_prices : str or list, optional
        A column for each of `outputs`. Adds `revenue_efficiency` and `revenue_allocative_efficiency`, and with both
        kinds of prices `profit_efficiency`, `profit_gap` and `nerlovian_inefficiency`, where profit has a maximum.
    fixed_inputs : str or list, optional
        Inputs that the firm cannot change. Its peers may have no more of them, and it is not asked to use less.
    bad_outputs : str or list, optional
        Outputs that are not wanted, such as emissions. A radial measure holds them, and the others lower them.
    measure : {"radial", "directional", "slack_based"}
        Farrell's common factor; the longest step along `direction`, which adds `distance`; or Tone's mean slack.
    direction : {"own", "mean"} or dict
        The row's own quantities, its group's means, or for some quantities a number or a column.
    reference : DataFrame, optional
        The rows that span the frontier in place of the data's own. Scores may then pass 1, and `feasible` tells which
        rows have one. If it has several periods, or groups, they are matched with the data's.
    frontier : {"period", "pooled", "sequential"}
        Whether a row's rivals are those of its period, of all periods, or of its period and all before.
    super_efficiency : bool
        Leave each firm out of its own frontier. Scores may then pass 1, and `feasible` tells which rows have one.
    slacks : bool
        Add `slack:<variable>` and `target:<variable>`, in the variable's units.
    shadow_prices : bool
        Add `shadow_price:<variable>`, and `shadow_profit`, the most that any peer makes at those prices.
    returns_to_scale : bool
        Add `returns_to_scale`: "increasing", "constant" or "decreasing".
    bootstrap : int, optional
        A number of draws, such as 2000, of Simar and Wilson's bootstrap. Adds `bias_corrected`, `lower` and `upper`.
    level : float
        The coverage of those intervals.
    seed : int
        Fixes the draws.
    progress : bool
        Show a bar for them, on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        A row for each row of the data, with its `efficiency`, which is 1 on the frontier and less inside it.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> scores = tfr.dea(states.query("year == 1986"), inputs=["pc", "emp"], outputs="gsp", entity="state")
    >>> float(scores["efficiency"].max())
    1.0
    """
    study = _study(locals())
    return DeaResults(study, slacks=study.options.slacks).efficiency()


def dea_peers(data: AnyFrame, *, inputs: Columns, outputs: Columns, **options: Any) -> pd.DataFrame:
    """The firms that each row is compared with. Their quantities, times their weights, add up to its targets.

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    inputs, outputs : str or list
        The columns of the quantities.
    **options : any
        The other arguments of `dea`. Those that only add columns to its table change nothing here.

    Returns
    -------
    DataFrame
        A row for each row of the data and each `peer`, with its `weight`. If that may be of another period than the
        row's, `peer_<time>` says which.

    Examples
    --------
    >>> import pandas as pd
    >>> import torchfrontier as tfr
    >>> shops = pd.DataFrame({"shop": ["a", "b"], "staff": [2, 4], "sales": [4, 6]})
    >>> tfr.dea_peers(shops, inputs="staff", outputs="sales", entity="shop", orientation="input")
      shop peer  weight
    0    a    a     1.0
    1    b    a     1.5
    """
    arguments = _with_defaults(data, inputs, outputs, options) | {"bootstrap": None}
    return DeaResults(_study(arguments)).peers()


def fit_dea(
    data: AnyFrame,
    *,
    inputs: Columns,
    outputs: Columns,
    determinants: str | Sequence[str] | None = None,
    algorithm: int = 2,
    **options: Any,
) -> DeaResults:
    """Data envelopment analysis with all its tables, a summary and figures, and a regression on determinants.

    Parameters
    ----------
    data : DataFrame
        A row for each firm and period.
    inputs, outputs : str or list
        The columns of the quantities.
    determinants : str or list, optional
        Terms such as "~ age + C(region)", for Simar and Wilson's (2007) truncated regression of 1 / efficiency. It
        takes `bootstrap` draws, or else 2,000.
    algorithm : {2, 1}
        Their double bootstrap, which first removes the scores' bias, or the single one.
    **options : any
        The other arguments of `dea`.

    Returns
    -------
    DeaResults

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states").query("year == 1986")
    >>> result = tfr.fit_dea(states, inputs=["pc", "emp"], outputs="gsp", entity="state", determinants="~ unemp")
    >>> result.tidy().index.tolist()
    ['Intercept', 'unemp', 'sigma']
    """
    regression = None if determinants is None else Determinants.of(determinants, algorithm)
    return DeaResults(_study(_with_defaults(data, inputs, outputs, options)), regression)


def _with_defaults(data: AnyFrame, inputs: Columns, outputs: Columns, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `dea`, whose signature is their one list."""
    defaults = {name: parameter.default for name, parameter in inspect.signature(dea).parameters.items()}
    for name in options.keys() - defaults.keys():
        raise SpecificationError(unknown("argument", name, defaults))
    return defaults | options | {"data": data, "inputs": inputs, "outputs": outputs}


def _study(arguments: Mapping[str, Any]) -> Benchmarking:
    chosen = {field.name: arguments[field.name] for field in fields(DeaOptions)}
    if chosen["orientation"] is _OUTPUT and chosen["measure"] != "radial":
        chosen["orientation"] = "both"
    options = DeaOptions(**chosen)
    table = Table.of(*(arguments[name] for name in ("data", "entity", "time", "by")))
    roles = "inputs", "outputs", "input_prices", "output_prices", "fixed_inputs", "bad_outputs"
    headings = Headings.of(**{name: arguments[name] for name in roles})
    amounts = options.direction.values() if isinstance(options.direction, Mapping) else ()
    books = Books.of(table, headings, [amount for amount in amounts if isinstance(amount, str)])
    return Benchmarking(books, Rivals.of(books, arguments["reference"]), options)
