"""The results of causal estimators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxmest.causal.core.diagnostics import balance_table
from jaxmest.causal.core.pipeline import SolvedEffect
from jaxmest.causal.core.ratios import RatioFunctions
from jaxmest.causal.core.treatment_model import BOUNDED, BOUNDED_SEEN, TreatmentModel
from jaxmest.causal.core.variances import CAUSAL_KINDS
from jaxmest.causal.longitudinal.cohort import Cohort, CohortSplit
from jaxmest.causal.point.drtmle import SCORES, CorrectedSplit, CorrectedStudy
from jaxmest.causal.point.sample import CLIPPED, PointStudy
from jaxmest.engine.numerics.layout import Layout
from jaxmest.equations.causal.regimen_effects import RegimenMeans
from jaxmest.equations.causal.treatment import Cell, Ratio
from jaxmest.errors import DataError, listed, warn
from jaxmest.inference.post.bounded import LOGIT, is_binary
from jaxmest.inference.results.estimates import Estimates, LogRatios
from jaxmest.inference.results.fit import Fit

if TYPE_CHECKING:
    from jaxmest.simulation.study import Study

_POINT_TITLES = {
    "aipw": "AIPW",
    "wr_aipw": "Weighted-regression AIPW",
    "tmle": "TMLE",
    "ipw": "IPW",
    "gcomp": "G-computation",
}
_LONGITUDINAL_TITLES = {
    "tmle": "Longitudinal TMLE",
    "modified_tmle": "Modified longitudinal TMLE",
    "aipw": "Longitudinal AIPW",
    "ipw": "Longitudinal IPW",
    "gcomp": "Sequential g-computation",
}
_NOT_FOR_TRIALS = (
    "strata= describes a survey, which samples a fixed number from each stratum. For a trial that "
    "was randomised within strata its intervals can be too narrow: leave it out, and put the "
    "strata in the outcome formula."
)


def _counts(solved: SolvedEffect) -> dict[str, int]:
    """What was done to the data, with the largest count of any split."""
    splits = [split.counts for split in solved.splits]
    largest = {text: max(counts[text] for counts in splits) for text in splits[0]}
    return {"Incomplete rows dropped": solved.sample.dropped, **largest}


def _remarks(solved: SolvedEffect) -> list[str]:
    remarks = [f"{text}: {count:,}." for text, count in _counts(solved).items() if count]
    if solved.folds is None:
        caution = "The learners were not cross-fitted. If they overfit, intervals are too narrow."
        return [*remarks, caution] if solved.sample.learning.learners else remarks
    remark = f"Cross-fitted in {solved.folds.max() + 1} folds"
    if len(solved.splits) > 1:
        effects = solved.sample.spec.effects
        name = effects.differences[0].name
        values = [split.solved.equation_theta[name] for split in solved.splits]
        remark += (
            f", and averaged over {len(values)} splits whose estimates of {name} run from "
            f"{min(values):.4g} to {max(values):.4g}"
        )
    return [*remarks, f"{remark}."]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CausalFit(Fit):
    """The base of the causal results: a `Fit` whose summary shows only the effects.

    `theta`, `names`, `vcov` and `influence()` cover the whole stack, working models included.
    Ratios are in the summary but not in `theta`, though `transform` and `wald` can read them.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> fit = jm.ipw(df, outcome="y", propensity="a ~ z")
        >>> list(fit.summary().index), list(fit.theta)
        (['mu1', 'mu0', 'ate'], ['propensity', 'mu1', 'mu0', 'ate'])
        >>> fit.nuisance["propensity"]["estimate"].round(2).to_dict()
        {'Intercept': 0.01, 'z': 0.71}
    """

    _rows: tuple[str, ...]
    _ratios: tuple[Ratio, ...]
    _models: tuple[str, ...]
    _tables: Mapping[str, pd.DataFrame]
    # The means that are risks. Those that enter a ratio are, whether or not they are here.
    _risk_rows: tuple[str, ...] = ()
    _RISK_SCALE: ClassVar[str] = LOGIT
    _KINDS = CAUSAL_KINDS
    # A curve reaches 1 in the ordinary way, and has no odds ratio to be spoilt by that.
    _HAS_RATIOS_AT_ONE: ClassVar[bool] = False

    @classmethod
    def _of_effect(
        cls, solved: SolvedEffect, title: str, remarks: Sequence[str], **own: Any
    ) -> Self:
        for message, category in max((split.concerns for split in solved.splits), key=len):
            warn(message, category)
        effects, models = solved.sample.spec.effects, solved.sample.regressions
        tables = solved.tables
        if len(solved.splits) > 1 and models:
            # The averaged stack has only the effects, so the models' tables come from a split.
            first = CausalFit._of(
                solved.splits[0].solved,
                is_read=False,
                _rows=(),
                _ratios=(),
                _models=tuple(models),
                _tables={},
            )
            models, tables = {}, first.nuisance | dict(tables)
        return cls._of(
            solved,
            title=title,
            remarks=(*_remarks(solved), *remarks),
            _rows=effects.labels,
            _ratios=effects.ratios,
            _models=tuple(key for key in solved.equation_theta if key in models),
            _tables=tables,
            _subject=solved.sample.subject,
            **own,
        )

    def _effect(self, member: str) -> SolvedEffect:
        solved = self._solved(member)
        assert isinstance(solved, SolvedEffect)
        return solved

    @property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """By model, a table of its coefficients, or of a Super Learner's risks and weights.

        A cross-fitted model's table has rows for every repeat and fold.
        """
        table, tables = self._table(0.95), {}
        for model in self._models:
            rows = table.iloc[self._layout.positions((model,))]
            tables[model] = rows.set_axis([name[len(model) + 1 : -1] for name in rows.index])
        return tables | {key: table.copy() for key, table in self._tables.items()}

    def _predictions(self, solved: SolvedEffect) -> pd.DataFrame:
        return solved.splits[0].predictions()

    @property
    def predictions(self) -> pd.DataFrame:
        """The working models' values for each row that was used, on the frame's index."""
        solved = self._effect("predictions")
        return solved.by_given_row(self._predictions(solved))

    def influence(self) -> np.ndarray:
        """Each row's influence values, as for `Fit.influence`.

        Returns:
            An array with a column for each of `names`, and a row for each row of `predictions`.
            Where learners or folds repeated a counted row, it has the mean of its copies.
        """
        table = self._effect("influence").by_given_row(pd.DataFrame(super().influence()))
        return table.fillna(0).to_numpy()

    def _log_ratios(self) -> LogRatios | None:
        """The effects in θ and the logarithms of the ratios, which are NaN at a risk of 0 or 1."""
        if not self._ratios:
            return None
        own = [row for row in self._rows if row in self._names]
        positions = [self._names.index(row) for row in own]
        functions = RatioFunctions(self._ratios, own, allows_one=self._HAS_RATIOS_AT_ONE)
        flat, slopes = functions.linearized(self._flat[positions])
        jacobian = np.zeros((len(flat), len(self._flat)))
        jacobian[:, positions] = slopes
        if (draws := self._variance.draws) is not None:
            draws = functions.values(draws[:, positions])
        variance = self._variance.mapped(jacobian, draws)
        names = (*own, *(x.name for x in self._ratios))
        return LogRatios(Estimates(flat, Layout.of(flat), names, variance), len(self._ratios))

    def _risk_scales(self) -> Mapping[str, str]:
        compared = (name for ratio in self._ratios for name, _ in ratio.powers)
        return dict.fromkeys([*self._risk_rows, *compared], self._RISK_SCALE)

    def _shown(self, level: float) -> pd.DataFrame:
        table = self._with_ratios(level)
        # Looking labels up with `loc` would take longer than the table did.
        places = {name: at for at, name in enumerate(table.index.tolist())}
        return table.take([places[name] for name in self._rows])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointFit(CausalFit):
    """The effect of a treatment that is given once, from `aipw`, `tmle` and their siblings.

    Attributes:
        n_dropped: How many incomplete rows were left out.
        n_bounded: How many propensities, and chances of being seen, were moved to their bounds.
            With `repeats`, this and the next are the largest of the splits' counts.
        n_clipped: How many rows' initial predictions TMLE moved into the outcome's range.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> fit = jm.aipw(df, outcome="y ~ a + z", propensity="a ~ z", propensity_bounds=(0.2, 0.8))
        >>> fit.n, fit.n_bounded
        (500, 25)
        >>> list(fit.predictions)
        ['treatment', 'propensity', 'weight', 'y1', 'y0']
    """

    n_dropped: int
    n_bounded: int
    n_clipped: int

    @classmethod
    def _report(
        cls, solved: SolvedEffect, title: str = "", remarks: Sequence[str] = (), **own: Any
    ) -> Self:
        counts, sample = _counts(solved), solved.sample
        assert isinstance(sample, TreatmentModel)
        if not title:
            prefix = "" if solved.folds is None else "Cross-fitted "
            title = prefix + _POINT_TITLES[sample.estimator]
        if sample.treatment.estimand == "ato" and "propensity" in sample.held:
            remarks = [
                *remarks,
                "The population is that of the learned propensities, taken as known.",
            ]
        if sample.may_be_a_stratified_trial:
            remarks = [*remarks, _NOT_FOR_TRIALS]
        if isinstance(sample, PointStudy) and is_binary(sample.y):
            own["_risk_rows"] = sample.spec.effects.means
        own["n_bounded"] = counts[BOUNDED] + counts[BOUNDED_SEEN]
        own["n_clipped"] = counts.get(CLIPPED, 0)
        return cls._of_effect(solved, title, remarks, n_dropped=sample.dropped, **own)

    def _point(self, member: str) -> TreatmentModel:
        sample = self._effect(member).given
        assert isinstance(sample, TreatmentModel)
        return sample

    def _predictions(self, solved: SolvedEffect) -> pd.DataFrame:
        """The splits' mean predictions."""
        tables = [split.predictions() for split in solved.splits]
        return pd.DataFrame(np.mean(tables, axis=0), tables[0].index, tables[0].columns)

    @property
    def predictions(self) -> pd.DataFrame:
        """The working models' values for each row that was used, on the frame's index.

        The columns are `treatment`, `propensity`, `weight`, `observed`, `y1` and `y0`, where the
        estimator has them; with `reference`, they are named like `propensity[low]` and `y[low]`.
        Cross-fitting adds each row's `fold`, and `repeats` are averaged. A row of weight zero has
        NaN.
        """
        table, sample = super().predictions, self._point("predictions")
        solved, treatment = self._effect("predictions"), sample.treatment
        table["treatment"] = sample.codes
        if treatment.labels is not None and not treatment.is_dose:
            table["treatment"] = pd.Categorical.from_codes(sample.arm, treatment.labels)
        if solved.folds is not None and solved.origins is None:
            names = [f"fold_{repeat}" for repeat in range(len(solved.folds))]
            table[names if len(names) > 1 else ["fold"]] = solved.folds.T
        return table

    def simulate(
        self,
        *,
        replicates: int = 1000,
        seed: int = 0,
        n: int | Sequence[int] | None = None,
        progress: bool | None = None,
    ) -> "Study":
        """Repeat this analysis on data like its own, where the truth is known.

        Each replicate resamples the rows, with their weights and the fit's knots. It draws a
        treatment from the propensity model, before any bounds; under `gcomp` the treatment stays
        with its row. It draws the outcome from its formula, fitted with no targeting: Bernoulli,
        Poisson, or the mean plus a residual from the same arm. Under `ipw` that is a regression in
        each arm on the propensity's terms. Any `observed` model then hides some outcomes.

        The study shows what the sample's size, overlap and rare events do to bias and coverage. It
        cannot show that the analysis is right: every model is correct in these data, nothing
        unmeasured confounds them, errors do not spread with the covariates, and counts are not
        overdispersed.

        Args:
            replicates: How many data sets.
            seed: Seeds the random numbers.
            n: Rows in each data set, or a list of sizes. By default, as many as were fitted.
            progress: Whether to show a bar on standard error once a run proves long. By default
                only on a terminal or in a notebook.

        Returns:
            A `Study` that knows its `truth`, so that `summary()` needs no argument. It has the
            bias, and the coverage of the sandwich and of the influence function's variance.

        Raises:
            DataError: The fit has learners, folds, clusters or strata, or a proportion as its
                outcome. Write a generator for `jm.simulate` instead.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> df = pd.DataFrame({"z": rng.normal(size=500)})
            >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
            >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
            >>> study = jm.gcomp(df, outcome="y ~ a + z", treatment="a").simulate(replicates=200)
            >>> study.summary().loc[("gcomp", "ate"), ["ese", "coverage"]].round(2).tolist()
            [0.1, 0.94]

        References:
            Franklin, Schneeweiss, Polinski and Rassen (2014), Computational Statistics & Data
            Analysis. https://doi.org/10.1016/j.csda.2013.10.018
        """
        from jaxmest.causal.batched.plasmode import simulate_like

        sample = self._point("simulate")
        assert isinstance(sample, PointStudy)
        return simulate_like(
            sample, PointFit._report, replicates=replicates, seed=seed, n=n, progress=progress
        )

    def balance(self, *, subgroups: bool = False) -> pd.DataFrame:
        """Standardised mean differences before and after weighting, for each covariate.

        The covariates are the propensity model's terms, or else the outcome model's, with a row for
        every level of a factor. Both differences divide by the root of the mean of the arms'
        variances before weighting.

        Args:
            subgroups: Also give rows for each subgroup of `by`.

        Returns:
            A data frame of `mean_treated` and `mean_control` before weighting, `smd_before` and
            `smd_after`, indexed by term. With three or more arms, or subgroups, it is indexed by
            contrast and term, and a contrast's first arm is the "treated" one.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> df = pd.DataFrame({"z": rng.normal(size=500)})
            >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
            >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
            >>> balance = jm.ipw(df, outcome="y", propensity="a ~ z").balance()
            >>> balance.loc["z", ["smd_before", "smd_after"]].abs().round(2).tolist()
            [0.67, 0.02]

        References:
            Austin (2009), Statistics in Medicine. https://doi.org/10.1002/sim.3697
        """
        sample, predictions = self._point("balance"), self.predictions
        treatment, covariates = sample.treatment, sample.covariates()
        if treatment.is_dose:
            raise DataError(
                "balance compares arms, and doses have none. For a few, use reference=."
            )
        if subgroups and treatment.by is None:
            raise DataError("This fit has no subgroups. Fit it with by=.")
        inverse = np.nan_to_num(predictions.get("weight", np.ones(len(predictions))))
        tables = {}
        for subgroup in treatment.populations if subgroups else [None]:
            weight = sample.sampling.weight
            arms = [weight * sample.rows_of(Cell(arm, subgroup)) for arm in treatment.arms]
            for first, second, name in treatment.comparisons(subgroup):
                tables[name] = balance_table(covariates, arms, (first.arm, second.arm), inverse)
        if len(tables) == 1:
            return next(iter(tables.values()))
        return pd.concat(tables, names=["contrast", "term"])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoublyRobustFit(PointFit):
    """The result of `drtmle`. Its variance is that of the corrected influence function.

    `iterations` counts the targeting passes of the arm that took most, and `converged` says whether
    they brought every one of `score_means` within the tolerance.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> fit = jm.drtmle(df, outcome="y ~ a + z", propensity="a ~ z", reduced="glm")
        >>> fit.converged, list(fit.score_means.index), list(fit.score_means)
        (True, ['mu1', 'mu0'], ['D', 'D_A', 'D_Y'])
    """

    _score_means: pd.DataFrame

    @classmethod
    def _report(
        cls, solved: SolvedEffect, title: str = "", remarks: Sequence[str] = (), **own: Any
    ) -> Self:
        assert isinstance(solved.sample, CorrectedStudy)
        method = solved.sample.correction
        splits = [x for x in solved.splits if isinstance(x, CorrectedSplit)]
        means = np.array([split.score_means for split in splits])
        # Each score's mean in the split where it is furthest from zero.
        means = np.take_along_axis(means, np.abs(means).argmax(axis=0)[None], axis=0)[0]
        passes, converged = max(x.passes for x in splits), all(x.converged for x in splits)
        sizes = ", ".join(
            f"{x} {size:.2g}" for x, size in zip(SCORES, abs(means).max(0), strict=True)
        )
        title, remark = "DR-TMLE", f"Largest score means after pass {passes}: {sizes}."
        if method.correction == "one-step":
            title = "Corrected one-step estimator"
            remark = "A one-step correction lacks the targeted one's guarantee of valid intervals."
        if not converged:
            warn(
                f"DR-TMLE has not converged, so its intervals may not be valid. {remark} Raise "
                "max_iterations, tighten propensity_bounds, or use smoother learners."
            )
            remark += " They have not converged."
        table = pd.DataFrame(means, list(solved.sample.spec.effects.means), list(SCORES))
        own = {"_score_means": table, "iterations": passes, "converged": converged}
        return super()._report(solved, f"{title} ({method.reduction})", [remark], **own)

    @property
    def score_means(self) -> pd.DataFrame:
        """Each arm's means of D, D_A and D_Y, in the outcome's units.

        Targeting drives them to zero. For the one-step estimator they are the terms that it
        adds (D) and subtracts (D_A, D_Y). With `repeats`, each is the largest of the splits.
        """
        return self._score_means.copy()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongitudinalFit(CausalFit):
    """The result of `longitudinal`: the effects of regimens.

    `predictions` has a column for each quantity, regimen and time: the cumulative `probability`
    after bounding, the follower's `weight`, and the `outcome` expected under the regimen.
    `nuisance` numbers the times from 0, and is empty with learners.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame(rng.integers(2, size=(200, 3)), columns=["A0", "A1", "Y"])
        >>> fit = jm.longitudinal(
        ...     df,
        ...     propensity=["A0 ~ 1", "A1 ~ A0"],
        ...     outcome="Y",
        ...     regimens={"always": [1, 1], "never": [0, 0]},
        ...     estimator="ipw",
        ... )
        >>> fit.positivity().loc["always", "followers"].astype(int).tolist()
        [110, 67]
    """

    _positivity: pd.DataFrame

    @classmethod
    def _report(cls, solved: SolvedEffect) -> Self:
        cohort, remarks = solved.sample, []
        (split,) = solved.splits
        assert isinstance(cohort, Cohort) and isinstance(split, CohortSplit)
        if cohort.constant:
            remarks.append(f"Not modelled, as they do not vary: {listed(cohort.constant)}.")
        if cohort.estimator != "ipw" and "outcome" not in cohort.learning.learners:
            form = "linear (identity link)"
            if cohort.spec.outcome_link == "logit":
                form = "logistic (logit link)"
                if not np.isin(cohort.y, (0, 1)).all():
                    form += ", of the outcome scaled to [0, 1]; see outcome_link"
            remarks.append(f"The outcome regressions are {form}.")
        title = _LONGITUDINAL_TITLES[cohort.estimator]
        are_means = isinstance(cohort.spec.target, RegimenMeans)
        are_risks = are_means and cohort.outcome_range is None and is_binary(cohort.y)
        return cls._of_effect(
            solved,
            title,
            remarks,
            _positivity=split.positivity.table(),
            _risk_rows=cohort.spec.effects.means if are_risks else (),
        )

    def positivity(self) -> pd.DataFrame:
        """For each regimen and time, how well the data support it.

        The fit gives a `PositivityWarning` if `share_rare` is above 2%, or `effective_size` is
        below 10.

        Returns:
            A data frame, indexed by regimen and time. `at_risk` counts those with no earlier
            censoring or event, and `followers` those of them who have followed the regimen and stay
            uncensored. Among those at risk, `min_probability` is the smallest cumulative
            probability before any bounding, `share_bounded` the share that was moved to a bound,
            and `share_rare` the share below 5/n or a hundredth of the average; a probability of
            0.02 is never rare. `effective_size` is (Σw)²/Σw² for the followers' weights.

        References:
            Petersen et al. (2012), Statistical Methods in Medical Research.
            https://doi.org/10.1177/0962280210386207
        """
        return self._positivity.copy()
