"""A technology: what is estimated, said in inputs, outputs and prices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Literal, NamedTuple

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.options import checked, option_types
from torchfrontier.data.quantities import check_distinct, column_names

Function = Literal["production", "cost", "output_distance", "input_distance"]

_ROLES = ("outputs", "inputs", "input_prices")


class Homogeneity(NamedTuple):
    """Scaling these variables by λ adds degree · log λ to the frontier less the response."""

    names: tuple[str, ...]
    degree: int
    numeraire: str


@dataclass(frozen=True, kw_only=True, repr=False)
class Technology:
    """Stands in the formula's place in `torchfrontier.fit`, which builds the terms and sets the frontier's sign.

    It holds only text, truth values and tuples of text, so `Technology(**dataclasses.asdict(technology))` remakes it.

    Parameters
    ----------
    function : {"production", "cost", "output_distance", "input_distance"}
        What the frontier is.
    outputs : list
        The columns of the outputs' quantities.
    inputs : list
        Those of the inputs, for all but a cost function.
    input_prices : list
        Those of the inputs' prices, for a cost function.
    total_cost : str, optional
        That of total cost, for a cost function.
    form : {"translog", "cobb_douglas"}
        The functional form.
    blocks : list
        Lists of variables, which may be controls. If there are any, squares and products arise within each only.
    trend : {"none", "linear", "neutral", "non_neutral", "biased"}
        Terms in time: none; t; t and, in a translog, t²/2; those and t times each variable; only t times each variable.
    controls : list
        Further terms, as in a formula.
    constant_returns : bool
        Whether constant returns to scale are imposed.
    normalise : {"geometric_mean", "minimum", "none"}
        What each variable is divided by, and so where the first-order slopes are elasticities.
    numeraire : str, optional
        The price or quantity by which homogeneity is imposed. By default the last.
    zero_dummies : bool
        Whether zero quantities are allowed, each with a dummy (Battese 1997).
    scale_controls : list
        Those of the controls, each a logarithm, that grow with a firm's scale, such as the length of its network.
        Returns to scale then count them too, and what the quantities alone give is `returns_to_density`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> states = tfr.datasets.load("us_states")
    >>> technology = tfr.Technology(outputs="gsp", inputs=["pc", "emp"], trend="linear")
    >>> tfr.fit(technology, states, entity="state", time="year", model="fe").elasticities().index.tolist()
    ['pc', 'emp', 'returns_to_scale', 'technical_change']
    """

    function: Function = "production"
    outputs: Sequence[str] = ()
    inputs: Sequence[str] = ()
    input_prices: Sequence[str] = ()
    total_cost: str | None = None
    form: Literal["translog", "cobb_douglas"] = "translog"
    blocks: Sequence[Sequence[str]] = ()
    trend: Literal["none", "linear", "neutral", "non_neutral", "biased"] = "none"
    controls: Sequence[str] = ()
    constant_returns: bool = False
    normalise: Literal["geometric_mean", "minimum", "none"] = "geometric_mean"
    numeraire: str | None = None
    zero_dummies: bool = False
    scale_controls: Sequence[str] = ()

    def __post_init__(self) -> None:
        values = {name: getattr(self, name) for name in option_types(Technology)}
        for name in ("function", "form", "trend", "constant_returns", "normalise", "zero_dummies"):
            values[name] = checked(name, values[name], option_types(Technology)[name])
        for name in (*_ROLES, "controls", "scale_controls"):
            values[name] = column_names(name, values[name], required=False)
        for name in ("total_cost", "numeraire"):
            if not isinstance(values[name], str | None):
                raise SpecificationError(f"{name} must be the name of one column, not {values[name]!r}.")
        values["blocks"] = _blocks(self.blocks)
        for name, value in values.items():
            object.__setattr__(self, name, value)
        self._check_roles()
        self._check_blocks()
        check_distinct(self.scale_controls)
        for name in self.scale_controls:
            if name not in self.controls:
                raise SpecificationError(f"In scale_controls: {unknown('control', name, self.controls)}")
        if self.scale_controls and self.constant_returns:
            raise SpecificationError(
                "constant_returns restricts the quantities alone, and so does not go with scale_controls. Make those "
                "controls outputs or inputs."
            )

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed = (f"{f.name}={values[f.name]!r}" for f in fields(self) if values[f.name] != f.default)
        return f"Technology({', '.join(changed)})"

    def _check_roles(self) -> None:
        needed = ("outputs", "input_prices", "total_cost") if self.function == "cost" else ("outputs", "inputs")
        for role in (*_ROLES, "total_cost"):
            if bool(getattr(self, role)) != (role in needed):
                fault = f"{role} is missing" if role in needed else f"takes no {role}"
                raise SpecificationError(
                    f"The {title_of(self)} needs {', '.join(needed[:-1])} and {needed[-1]}, and {fault}. Other "
                    "variables go in controls, and function= chooses another kind of technology."
                )
        if self.function == "production" and len(self.outputs) > 1:
            raise SpecificationError(
                "A production function has one output. For several, use function='output_distance' or 'input_distance'."
            )
        check_distinct(logged_variables(self), self.controls)
        choices = [name for part in homogeneities(self) for name in part.names if name in arguments_of(self)]
        if self.numeraire is not None and not choices:
            raise SpecificationError("A production function has a numeraire only with constant_returns=True.")
        if self.numeraire is not None and self.numeraire not in choices:
            raise SpecificationError(unknown("numeraire", self.numeraire, choices))

    def _check_blocks(self) -> None:
        if self.blocks and self.form != "translog":
            raise SpecificationError("blocks restrict a translog. Leave them out, or use form='translog'.")
        check_distinct(*self.blocks)
        for block in self.blocks:
            for name in block:
                if name not in (choices := (*arguments_of(self), *self.controls)):
                    raise SpecificationError(f"In blocks: {unknown('variable or control', name, choices)}")
            for homogeneity in homogeneities(self):
                held = [name for name in block if name in homogeneity.names]
                if len(held) == 1:
                    raise SpecificationError(
                        f"Homogeneity in {', '.join(homogeneity.names)} leaves {held[0]} no square or product unless "
                        "another of them shares its block. Add one to the block, or take it out."
                    )


def _blocks(given: object) -> tuple[tuple[str, ...], ...]:
    blocks = list(given) if isinstance(given, Iterable) else [given]
    if any(isinstance(block, str) or not isinstance(block, Iterable) for block in blocks):
        raise SpecificationError(f"blocks must be a list of lists, such as [['k', 'l'], ['e', 'm']], not {given!r}.")
    return tuple(column_names("Each block", block) for block in blocks)


def logged_variables(technology: Technology) -> tuple[str, ...]:
    return (*technology.outputs, *technology.inputs, *technology.input_prices, *filter(None, [technology.total_cost]))


def arguments_of(technology: Technology) -> tuple[str, ...]:
    """The variables that have an elasticity."""
    return (
        *(() if technology.function == "production" else technology.outputs),
        *technology.inputs,
        *technology.input_prices,
    )


def minimises(technology: Technology) -> bool:
    """Whether inefficiency raises the response, which is then cost or an input."""
    return technology.function in ("cost", "input_distance")


def function_sign(technology: Technology) -> int:
    """The log of a distance function is minus the frontier less the response."""
    return -1 if technology.function.endswith("distance") else 1


def scaled_variables(technology: Technology) -> tuple[str, ...]:
    """The variables in which constant returns make the frontier homogeneous of degree one."""
    return tuple(technology.outputs if minimises(technology) else technology.inputs)


def growing_variables(technology: Technology) -> tuple[str, ...]:
    """Those that returns to scale count."""
    return *scaled_variables(technology), *technology.scale_controls


def homogeneities(technology: Technology) -> list[Homogeneity]:
    if technology.total_cost is not None:
        degrees = {(technology.total_cost,): -1, tuple(technology.input_prices): 1}
    else:
        degrees = {tuple(technology.inputs if minimises(technology) else technology.outputs): -1}
    if technology.constant_returns:
        degrees[scaled_variables(technology)] = 1
    return [
        Homogeneity(names, degree, technology.numeraire if technology.numeraire in names else names[-1])
        for names, degree in degrees.items()
    ]


def title_of(technology: Technology) -> str:
    return f"{technology.function.replace('_', ' ')} function"
