"""Named estimates with a covariance: tables, the delta method and Wald tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.engine import programs
from jaxmest.engine.numerics.layout import Layout, as_parameters, concatenate, written_leaves
from jaxmest.engine.trace.graph import trace
from jaxmest.errors import DataError, check_count, listed, warn
from jaxmest.inference.post.bounded import LEAVES_RANGE, LOGIT, bounded_table, leaves_range
from jaxmest.inference.post.named_rows import UnknownRowError, chosen_rows, of_flat
from jaxmest.inference.post.percentile import percentile_columns
from jaxmest.inference.post.simultaneous import SupT
from jaxmest.inference.post.wald import wald_test
from jaxmest.inference.solve.names import flat_names
from jaxmest.inference.solve.tracing import explained
from jaxmest.inference.storage import Saveable
from jaxmest.inference.variance import Variance
from jaxmest.runtime import using_jax


class WaldTest(NamedTuple):
    """A joint test, from `Estimates.wald` or `GmmFit.j_test`. It is a named tuple.

    Attributes:
        statistic: On the chi-square scale, even where the p-value comes from F.
        df: The number of restrictions.
        p_value: The chance of so large a statistic if they all hold. NaN if the data cannot give
            their variance.

    Example:
        >>> fit = jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1, 2, 4, 5, 8]))
        >>> statistic, df, p_value = fit.wald(lambda mu: mu - 2)
        >>> round(statistic, 2), df, round(p_value, 3)
        (3.33, 1, 0.068)
    """

    statistic: float
    df: int
    p_value: float


class LogRatios(NamedTuple):
    """A fit's effects, of which the last `size` are the logarithms of ratios."""

    estimates: "Estimates"
    size: int


def read_only(array: Any) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def standard_errors(vcov: np.ndarray) -> np.ndarray:
    variances = np.diagonal(vcov, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def check_level(level: float, option: str = "level", example: float = 0.95) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise DataError(f"{option} must be between 0 and 1, such as {example}, not {level!r}.")


def critical_value(level: float, df: Any = None) -> Any:
    from scipy.special import ndtri, stdtrit

    check_level(level)
    return ndtri((1 + level) / 2) if df is None else stdtrit(df, (1 + level) / 2)


def wald_columns(
    estimate: np.ndarray, se: np.ndarray, level: float, df: Any = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper limits and the p-values, for arrays of any shape. With `df`, from t."""
    from scipy.special import ndtr, stdtr

    half_width = np.where(se > 0, critical_value(level, df) * se, se)
    z = -np.abs(estimate) / np.where(se > 0, se, np.nan)
    p_value = 2 * (ndtr(z) if df is None else stdtr(df, z))
    return estimate - half_width, estimate + half_width, p_value


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Saveable):
    """Named estimates with a covariance: the result of `transform`, and the base of every fit.

    It never changes, and holds NumPy and pandas objects in float64 whatever JAX's own setting is.
    Printing it shows `summary()` and `notes`.

    Example:
        >>> fit = jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1, 2, 4, 5, 8]))
        >>> logarithm = fit.transform(jnp.log, names=["log mean"])
        >>> logarithm.names, logarithm.variance
        (['log mean'], 'sandwich')
        >>> print(f"{logarithm.theta:.3f} {logarithm.se:.3f}")
        1.386 0.274
    """

    _flat: np.ndarray
    _layout: Layout
    _names: tuple[str, ...]
    _variance: Variance
    _is_ratio: bool = field(default=False, kw_only=True)

    @property
    def theta(self) -> Any:
        """The estimates, shaped like `theta0`, or for a transform like the function's value."""
        return self._layout.unravel(read_only(self._flat))

    @property
    def se(self) -> Any:
        """The standard errors, shaped like `theta`."""
        return self._layout.unravel(read_only(self._standard_errors()))

    @property
    def names(self) -> list[str]:
        """Flat names, in the order the parameters were written."""
        return list(self._names)

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the estimates, in the order of `names` and already divided by n."""
        return read_only(self._variance.vcov)

    @property
    def variance(self) -> str:
        """The kind of variance behind `vcov`, such as "sandwich"; see `Fit.with_variance`."""
        return self._variance.kind

    @property
    def notes(self) -> list[str]:
        """What is printed beneath the table: anything done to the data, and any cautions."""
        return list(self._notes())

    @property
    def draws(self) -> pd.DataFrame | None:
        """After a bootstrap, a row of estimates for each draw, NaN where it has none; else None."""
        draws = self._variance.draws
        return None if draws is None else pd.DataFrame(draws, columns=self.names, copy=True)

    @property
    def failed_draws(self) -> int:
        """How many bootstrap draws had no estimate."""
        draws = self._variance.draws
        return 0 if draws is None else int(np.isnan(draws).all(axis=1).sum())

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """Those of t, for each row of the summary; infinite where intervals are normal."""
        table = self._shown(0.95)
        shared = np.inf if self._variance.df is None else float(self._variance.df)
        return pd.Series(table.get("df", shared), table.index, name="df")

    def summary(
        self,
        level: float = 0.95,
        *,
        simultaneous: bool | str | Sequence[str] = False,
        seed: int = 0,
        bounded: bool | str | Sequence[str] = False,
    ) -> pd.DataFrame:
        """The estimates, with their standard errors, intervals and p-values.

        An interval at level 1 − α leaves out zero, or for a ratio one, exactly when the p-value is
        below α. A variance that cannot be told from rounding error is zero, and its p-value NaN.

        Args:
            level: The intervals' coverage.
            simultaneous: True for sup-t intervals, which cover all the rows at once and are
                narrower than Bonferroni's, with p-values adjusted to agree. Or names of rows,
                terms or keys of `theta`, for such a table of those alone. After a percentile
                bootstrap they lie far in the tails, so use several thousand draws.
            seed: Seeds the 200,000 normal or t vectors from which the sup-t critical value comes.
            bounded: True to give risks intervals that cannot leave [0, 1]. Risks are a causal fit's
                means of a 0/1 outcome, and predictions of one. Or the names of the rows that are
                risks, as after `transform` or `mestimate`. The scale is log(−log(1 − risk)) for
                `survival` and otherwise the logit, and a percentile interval is cut at 0 and 1.
                Nothing else in the table changes.

        Returns:
            A data frame of `estimate`, `se`, `lower`, `upper` and `p_value`, indexed by name.

        Example:
            >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9, 10]}
            >>> fit = jm.glm(data, "y ~ x")
            >>> fit.summary(0.9).loc["x", ["lower", "upper"]].round(2).tolist()
            [1.75, 2.08]

        References:
            Montiel Olea and Plagborg-Møller (2019), Journal of Applied Econometrics.
            https://doi.org/10.1002/jae.2656
        """
        table = self._shown(level)
        if not isinstance(simultaneous, bool | np.bool_):
            table = table.loc[self._chosen(simultaneous, list(table.index), "simultaneous")]
        if not isinstance(simultaneous, bool | np.bool_) or simultaneous:
            check_count("seed", seed, least=0)
            family = list(table.index[table["se"] > 0])
            sup_t = SupT.simulate(self._shown_vcov(family), self._variance.df, seed)
            level = sup_t.pointwise_level(level)
            table = self._shown(level).loc[table.index]
            table = table.assign(p_value=sup_t.adjusted(table["p_value"].to_numpy()))
        if not isinstance(bounded, bool | np.bool_) or bounded:
            table = self._bounded(table, bounded, level)
        return table.drop(columns="df") if "df" in table else table

    def _shown(self, level: float) -> pd.DataFrame:
        """The rows of `summary`, with pointwise intervals, and their `df` where those differ."""
        return self._with_ratios(level)

    def _risk_scales(self) -> Mapping[str, str] | None:
        """The scale of each risk whose interval can leave [0, 1]. None if risks cannot be told."""
        return None

    def _bounded(self, table: pd.DataFrame, chosen: Any, level: float) -> pd.DataFrame:
        scales = self._risk_scales()
        if not isinstance(chosen, bool | np.bool_):
            rows = self._chosen(chosen, list(self._shown(0.95).index), "bounded")
            scales = {row: (scales or {}).get(row, LOGIT) for row in rows}
        elif scales is None:
            if (table["estimate"].between(0, 1) & leaves_range(table)).any():
                warn(
                    "bounded=True changes nothing here, since this result cannot tell which of its "
                    'rows are risks. Name them, as in bounded=["risk"].'
                )
            return table
        return bounded_table(table, scales, self._variance, level)

    def _log_ratios(self) -> LogRatios | None:
        """For a summary that has ratios, beside the parameters or as them."""
        if not self._is_ratio:
            return None
        draws = self._variance.draws
        draws = None if draws is None else np.log(draws.clip(np.finfo(float).tiny))
        variance = self._variance.mapped(np.diag(1 / self._flat), draws)
        logs = Estimates(np.log(self._flat), self._layout, self._names, variance)
        return LogRatios(logs, len(self._flat))

    def _exponentiated(self) -> "Estimates":
        """The ratios whose logarithms these are."""
        ratios = np.exp(self._flat)
        variance = self._variance.mapped(np.diag(ratios), None)
        return Estimates(ratios, self._layout, self._names, variance, _is_ratio=True)

    def _with_ratios(self, level: float) -> pd.DataFrame:
        """The parameters and any ratios, whose intervals and p-values are on the log scale."""
        table = self._table(level)
        if (logs := self._log_ratios()) is None:
            return table
        ratios = logs.estimates._table(level).to_numpy(copy=True)[-logs.size :]
        is_on_log_scale = table.columns.isin(["estimate", "lower", "upper"])
        ratios[:, is_on_log_scale] = np.exp(ratios[:, is_on_log_scale])
        estimate, se = map(table.columns.get_loc, ("estimate", "se"))
        ratios[:, se] *= ratios[:, estimate]  # the delta method, back from the log scale
        ratios[np.isnan(ratios[:, estimate])] = np.nan
        if self._is_ratio:
            return pd.DataFrame(ratios, table.index, table.columns)
        names = [*table.index, *logs.estimates._names[-logs.size :]]
        return pd.DataFrame(np.vstack([table.to_numpy(), ratios]), names, table.columns)

    def _shown_vcov(self, rows: list[str]) -> np.ndarray:
        """The covariance of some of those rows, on the scales of their intervals."""
        source = self if (logs := self._log_ratios()) is None else logs.estimates
        positions = [source._names.index(row) for row in rows]
        return source.vcov[np.ix_(positions, positions)]

    def _tested(self, rows: list[str]) -> "Estimates":
        """Estimates that hold some rows, on scales where their p-values test zero."""
        logs = self._log_ratios()
        if logs is None or set(logs.estimates._names[-logs.size :]).isdisjoint(rows):
            return self
        if others := [row for row in rows if row not in logs.estimates._names]:
            raise DataError(
                f"A ratio's row cannot be used together with {listed(others)} of a working model. "
                'Write the ratio from its means, as in theta["mu1"] / theta["mu0"].'
            )
        return logs.estimates

    def _chosen(self, chosen: Any, known: list[str], option: str) -> list[str]:
        return chosen_rows(chosen, known, self._names, self._layout, option)

    @property
    def _every_name(self) -> list[str]:
        """The names of the parameters, and of the summary's other rows."""
        logs = self._log_ratios()
        return list(dict.fromkeys([*self._names, *(logs.estimates._names if logs else ())]))

    def _standard_errors(self) -> np.ndarray:
        variance, se = self._variance, standard_errors(self.vcov)
        if variance.has_cluster_effects and variance.is_empty is not None:
            return np.where(variance.is_empty & (se == 0), np.nan, se)
        return se

    def _table(self, level: float) -> pd.DataFrame:
        """A row for every entry of θ."""
        variance, estimate, se = self._variance, self._flat, self._standard_errors()
        own_df = {}
        if variance.freedom is not None:
            own_df["df"] = np.where(se > 0, variance.freedom.each, np.nan)
        lower, upper, p_value = wald_columns(estimate, se, level, own_df.get("df", variance.df))
        if variance.is_percentile and variance.draws is not None:
            lower, upper, p_value = percentile_columns(variance.draws, se, level)
        if variance.is_empty is not None:
            p_value = np.where(variance.is_empty, np.nan, p_value)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        columns |= {"p_value": p_value} | own_df
        return pd.DataFrame(np.array(list(columns.values())).T, self.names, list(columns))

    @property
    def _jit(self) -> bool | None:
        return None

    def transform(
        self,
        f: Callable[[Any], Any],
        *,
        names: str | Sequence[str] | None = None,
        ratio: bool = False,
    ) -> "Estimates":
        """The estimate of `f(theta)`, with its covariance by the delta method.

        After a bootstrap, `f` is also applied to each draw, which gives any percentile intervals.

        Args:
            f: A JAX function of `theta` that returns a number, an array or a pytree of them. A dict
                names its entries. It may also read any row of the summary by name, as in
                `theta["age"]` or `theta["risk_ratio"]`.
            names: A name for each number that it returns, in flat order.
            ratio: Whether they are ratios. Their intervals are then made on the log scale, their
                p-values test 1 and not 0, and `pool` averages their logarithms.

        Returns:
            `Estimates` whose `theta` is shaped like the value of `f`.

        Raises:
            DataError: `f` or its derivative is not finite at the estimate, or a ratio is not
                positive.

        Example:
            >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9, 10]}
            >>> at_ten = jm.glm(data, "y ~ x").transform(lambda beta: beta[0] + 10 * beta[1])
            >>> print(f"{at_ten.theta:.2f} {at_ten.se:.2f}")
            20.19 0.93
            >>> table = {"dose": [0, 1], "cases": [9, 11]}
            >>> fit = jm.glm(table, "cases ~ dose", family="binomial", trials=20)
            >>> odds_ratio = fit.transform(lambda beta: jnp.exp(beta["dose"]), ratio=True)
            >>> odds_ratio.summary().loc["f"].round(2).tolist()
            [1.49, 0.95, 0.43, 5.19, 0.53]

        References:
            Ver Hoef (2012), The American Statistician. https://doi.org/10.1080/00031305.2012.687494
        """
        if not callable(f):
            raise DataError(
                f'f must be a function of theta, such as lambda theta: 2 * theta["x"], not {f!r}.'
            )
        try:
            found = self._delta(of_flat(f, self._layout, self._names), names)
        except UnknownRowError as error:
            found = self._of_ratios(f, names, error.name)
        return found._as_ratios() if ratio else found

    def _of_ratios(self, f: Callable[[Any], Any], names: Any, row: str) -> "Estimates":
        """The transform by a function that reads a row which is not in θ."""
        if (logs := self._log_ratios()) is None or row not in self._every_name:
            raise UnknownRowError(row, self._every_name) from None
        effects = logs.estimates
        try:
            return effects._delta(of_flat(f, effects._layout, effects._names, logs.size), names)
        except UnknownRowError as error:
            if error.name in self._names or self._layout.positions((error.name,)):
                self._tested([row, error.name])  # which refuses the pair
            raise UnknownRowError(error.name, self._every_name) from None

    def _as_ratios(self) -> "Estimates":
        if (is_bad := self._flat <= 0).any():
            at = is_bad.argmax()
            raise DataError(
                f"A ratio must be positive, but {self._names[at]!r} is {self._flat[at]:.4g}. Let f "
                "return the ratio itself and not its logarithm, or leave out ratio=True."
            )
        draws = self._variance.draws
        if draws is not None and (count := (draws <= 0).any(axis=1).sum()):
            warn(
                f"A ratio is not positive in {count:,} of the {len(draws):,} bootstrap draws, so "
                "the log scale may not suit it. A percentile interval takes those for zero."
            )
        return replace(self, _is_ratio=True)

    def _delta(self, f: Callable[[jax.Array], Any], names: Any = None) -> "Estimates":
        """The transform by a function of the flat estimates."""
        layouts = []

        def flat_f(flat: jax.Array) -> list[Any]:
            value = as_parameters(f(flat))
            layouts.append(Layout.of(value))
            return [concatenate(written_leaves(value))]

        draws = self._variance.draws
        with using_jax(), explained("f"):
            traced = trace(flat_f, [jax.ShapeDtypeStruct(self._flat.shape, jnp.float64)])
            found = programs.delta(traced, self._flat, draws, jit=self._jit)
            value, jacobian, draws = jax.device_get(found)
        if not np.isfinite(value).all() or not np.isfinite(jacobian).all():
            raise DataError(
                "f or its derivative is not finite at the estimate. "
                "Look for a logarithm, root or division that is undefined there."
            )
        names = flat_names(layouts[0], {}, names, "f")
        return Estimates(value, layouts[0], names, self._mapped(jacobian, draws, names))

    def _mapped(self, jacobian: np.ndarray, draws: Any, names: Sequence[str]) -> Variance:
        """The variance of a transform."""
        return self._variance.mapped(jacobian, draws)

    def wald(self, f: Callable[[Any], Any] | str | Sequence[str]) -> WaldTest:
        """Test that some rows, or all the entries of `f(theta)`, are zero.

        The test is by chi-square, or by F where intervals use t. Under "cr2" it is Hotelling's
        approximation, which clubSandwich calls HTZ. It uses the covariance even after a percentile
        bootstrap.

        Args:
            f: The name of a row, of a formula's term or of a key of `theta`, or a list of names.
                Each row is tested as in `summary`, so a ratio against 1. Or a function that returns
                the restrictions, as for `transform`.

        Returns:
            A `WaldTest` of `statistic`, `df` and `p_value`.

        Raises:
            IdentificationError: The restrictions have a singular covariance, as when some follow
                from the others.

        Example:
            >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9, 10]}
            >>> test = jm.glm(data, "y ~ x").wald(lambda beta: [beta[0] - 1, beta[1] - 2])
            >>> test.df, round(test.p_value, 2)
            (2, 0.68)
            >>> jm.glm(data | {"g": list("abcabc")}, "y ~ g").wald("g").df
            2

        References:
            Wald (1943), Transactions of the American Mathematical Society.
            https://doi.org/10.1090/S0002-9947-1943-0012401-3
        """
        restrictions = self.transform(f) if callable(f) else self._named(f)
        return WaldTest(*wald_test(restrictions._flat, restrictions._variance))

    def _named(self, chosen: Any) -> "Estimates":
        """The rows that `wald` was asked for, on the scales of their tests."""
        if isinstance(chosen, Mapping) or not np.iterable(chosen) or any(map(np.ndim, chosen)):
            raise DataError(
                "wald takes the name of a row or a term, a list of names, or a function of theta. "
                "For other values than zero, or a matrix L of contrasts, give a function such as "
                'lambda theta: theta["x"] - 1, or lambda theta: L @ theta.'
            )
        source = self._tested(rows := self._chosen(chosen, self._every_name, "wald"))
        positions = np.array([source._names.index(row) for row in rows])
        if (is_gap := np.isnan(source._flat[positions])).any():
            raise DataError(f"{rows[is_gap.argmax()]!r} has no estimate to test. Leave it out.")
        return source._delta(lambda flat: flat[positions], rows)

    def _heading(self) -> str:
        return f"Delta method, {self.variance} variance"

    def _notes(self) -> tuple[str, ...]:
        return self._variance.notes

    def _printed(self, table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """The table and notes to print, from the summary or its first rows."""
        if self._variance.freedom is not None:
            # No one note can give degrees of freedom that differ by row.
            table = table.assign(df=self.degrees_of_freedom.to_numpy()[: len(table)].round(1))
        notes = self._notes()
        if self._is_ratio:
            notes += ("Intervals are made on the log scale, and p-values test a ratio of 1.",)
        elif type(self) is Estimates:
            notes += ("P-values test a value of 0. For a ratio, give transform ratio=True.",)
        if scales := self._risk_scales():
            is_risk = self._shown(0.95).index.isin(list(scales))[: len(table)]
            if leaves_range(table[is_risk]).any():
                notes += (LEAVES_RANGE,)
        return table, notes

    def _text(self, table: pd.DataFrame) -> str:
        table, notes = self._printed(table)
        return "\n".join([self._heading(), table.to_string(float_format=_readable), *notes])

    def __repr__(self) -> str:
        return self._text(self.summary())

    def _repr_html_(self) -> str:
        table, notes = self._printed(self.summary())
        rows = table.to_html(float_format=_readable, escape=True)
        beneath = "".join(f"<p>{escape(note)}</p>" for note in notes)
        return f"<p><strong>{escape(self._heading())}</strong></p>{rows}{beneath}"


def _readable(value: float) -> str:
    return f"{value:.6g}" if abs(value) >= 1 else f"{value:.4g}"
