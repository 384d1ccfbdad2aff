"""A model file at work, for Python and for the command line."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage
from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator
from rcgrid.evaluation.bootstrap import bootstrap as run_bootstrap
from rcgrid.evaluation.compare import compare, read_candidates
from rcgrid.evaluation.first_stages import require_residual
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms
from rcgrid.study.csv_files import write_csv
from rcgrid.study.gathering import held_warnings, warn_of
from rcgrid.study.loading import Loaded, load_to_fit, load_to_predict
from rcgrid.study.model_file import ModelFile, as_path
from rcgrid.study.report.analysis import Result, check_report, named_fits, require_names
from rcgrid.study.residuals import RESIDUALS, residual_name, residual_table, with_fitted_residuals
from rcgrid.study.scenarios import check_scenarios


def read_study(
    path: str | os.PathLike[str], data: str | os.PathLike[str] | None = None
) -> "ChoiceStudy":
    """Read a model file, to do from Python what the command line does with it.

    The file is checked now, and its data is read when first needed.

    Parameters
    ----------
    path
        A model file; or a ``.nc`` file that the command line or ``study.save`` wrote, which holds
        its model file and the path of its data.
    data
        A data file, in place of the model file's.

    Returns
    -------
    ChoiceStudy
        It has the ``data``, ``model``, ``estimators`` and ``first_stage``, and can ``fit``,
        ``compare``, ``report``, ``save``, and ``prepare`` new data.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("model.toml").write_text('''
    ... data.dataset = "train"
    ... long = { person = "person", case = "case", alternative = "alt", choice = "choice" }
    ... model.fixed = ["price", "time"]
    ... ''')
    >>> rc.read_study("model.toml").fit().estimator
    'MultinomialLogit'
    """
    source = as_path(path, "model.toml")
    saved = source if source.suffix.lower() == ".nc" else None
    file = ModelFile.read(source) if saved is None else ModelFile.saved_in(saved)
    return ChoiceStudy(file if data is None else file.on(as_path(data, "trips.csv")), saved)


class ChoiceStudy:
    """A model file and its data: what ``read_study`` returns.

    The examples of its members use the ``model.toml`` that the example of ``read_study`` writes.
    """

    def __init__(self, core: ModelFile, saved: Path | None = None) -> None:
        self.core = core
        # A control function's residuals: in a file beside a saved fit, or from this study's own.
        self._residuals: Path | pd.DataFrame | None = saved and saved.with_name(RESIDUALS)
        # Those of the data and the terms, which no fit carries.
        self._warnings: list[str] = []

    def __repr__(self) -> str:
        source = self.core.data_file or self.core.data.dataset or "no data"
        return f"<ChoiceStudy of {self.core.path.name}, on {source}>"

    @cached_property
    def loaded(self) -> Loaded:
        """The data, and what became of its rows. :meta private:"""
        with held_warnings() as warnings:
            loaded = load_to_fit(self.core)
        self._warnings += warnings
        warn_of(warnings)
        return loaded

    @property
    def data(self) -> ChoiceData:
        """The data, with its derived columns and any control function's residual, filtered.

        Examples
        --------
        >>> rc.read_study("model.toml").data.n_people
        235
        """
        return self.loaded.data

    @property
    def first_stage(self) -> FirstStage | None:
        """The regression of ``[control_function]``, or None if the file has none.

        Examples
        --------
        >>> rc.read_study("model.toml").first_stage is None
        True
        """
        return self.loaded.first_stage

    @property
    def model(self) -> Model:
        """That of ``[model]``, or the first of ``[models]``.

        Examples
        --------
        >>> rc.read_study("model.toml").model.fixed
        ('price', 'time')
        """
        return self.core.model()

    @property
    def estimators(self) -> dict[str, Estimator]:
        """Those of ``[estimators]`` by name, or else the four that are compared by default.

        Examples
        --------
        >>> list(rc.read_study("model.toml").estimators)
        ['fkrb', 'elastic_net', 'dirichlet', 'normal']
        """
        return self.core.estimators()

    def fit(
        self,
        estimator: str | None = None,
        *,
        variant: str | None = None,
        bootstrap: int | None = None,
        progress: bool = False,
    ) -> Fit:
        """Fit one estimator, as ``rcgrid fit`` does.

        A mistake in ``[report]`` or ``[scenarios]`` is refused before anything is fitted.

        Parameters
        ----------
        estimator
            A name in the file, or a method such as ``"latent_class"``. By default the file's
            first; if it has none, the elastic net, or the logit where nothing is random.
        variant
            One of the file's ``[models]``. By default the first.
        bootstrap
            The number of resamples to refit on, for intervals. ``[compare]`` gives the seed and
            the workers, and any first stage is estimated again in each.
        progress
            Whether a bootstrap shows a bar, on a terminal or in a notebook.

        Returns
        -------
        Fit
            As from the estimator's own ``fit``, or from ``rc.bootstrap``.

        Examples
        --------
        >>> rc.read_study("model.toml").fit("logit", bootstrap=5).draw_kind
        'bootstrap'
        """
        _, chosen, model = self.core.to_fit(estimator, variant)
        self._check([model])
        if bootstrap is None:
            return chosen.fit(model, self.data)
        given = self.core.compare_arguments
        how = bootstrap, given["seed"], given["workers"], progress
        return run_bootstrap(chosen, model, self.data, *how, first_stage=self.first_stage)

    def compare(
        self, estimators: str | Sequence[str] = (), *, progress: bool = False
    ) -> Comparison:
        """Fit every model with every estimator, and score them as ``[compare]`` says.

        Parameters
        ----------
        estimators
            Names in the file, or methods. By default all the file's.
        progress
            Whether to show a bar, on a terminal or in a notebook.

        Returns
        -------
        Comparison
            As from ``rc.compare``.

        Examples
        --------
        >>> rc.read_study("model.toml").compare(["logit"]).held_out
        'people, in 5 folds'
        """
        wanted = [estimators] if isinstance(estimators, str) else list(estimators)
        models, chosen = self.core.to_compare(wanted)
        candidates = read_candidates(models, chosen).values()
        if not wanted:
            names = [name for _, own in candidates for name in own]
            tested = (name for pair in self.core.tests for name in pair)
            require_names("In [compare], likelihood_ratio", tested, names, "a fit")
        self._check([model for model, _ in candidates])
        return compare(models, self.data, chosen, **self.core.compare_arguments, progress=progress)

    def _check(self, models: list[Model]) -> None:
        data, stage = self.data, self.first_stage
        with held_warnings() as warnings:  # Fitting gives them again.
            terms = [Terms.learn(model, data) for model in models]
            check_report(self.core.report, terms, data, "report")
            check_scenarios(self.core.scenarios, terms, data, self.core.derived)
        self._warnings += warnings
        if stage is not None:
            require_residual(stage.residual, max(terms, key=lambda x: stage.residual in x.columns))
            self._residuals = residual_table(data, stage)

    def report(
        self,
        result: Fit | Comparison | Mapping[str, Fit],
        path: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> dict[str, pd.DataFrame]:
        """``rc.report`` on this data, with the file's settings, scenarios and tests.

        Parameters
        ----------
        result
            A fit, a comparison, or fits by name.
        path
            The HTML file to write, or None for only the tables.
        **settings
            Keys of ``[report]``, or ``scenarios``, to use in place of the file's.

        Returns
        -------
        dict
            The tables of the command line's results folder, as DataFrames by name.

        Examples
        --------
        >>> study = rc.read_study("model.toml")
        >>> study.report(study.fit(), "report.html")["estimates"]["quantity"].tolist()
        ['price', 'time']
        """
        from rcgrid.study.report.writing import write_report  # It loads Matplotlib.

        return write_report(result, self.loaded, path, settings, self.core, self._warnings)

    def save(self, result: Fit | Comparison, path: str | os.PathLike[str]) -> None:
        """Save a result with the model file inside it, as the command line does.

        ``rc.load`` reads the result, and ``rcgrid predict`` and ``rc.read_study`` the model file.
        A control function's residuals go beside it, in ``residuals.csv``.

        Parameters
        ----------
        result
            A fit or a comparison of this study's.
        path
            The file to write, such as ``"fit.nc"``. Its folder must exist.

        Examples
        --------
        >>> study = rc.read_study("model.toml")
        >>> study.save(study.fit(), "fit.nc")
        >>> rc.read_study("fit.nc").model == study.model
        True
        """
        if not isinstance(result, Fit | Comparison):
            raise SpecificationError(
                f"Give a fit or a comparison to save, not a {type(result).__name__}."
            )
        target, stage = as_path(path, "fit.nc"), self.first_stage
        result.save(target)
        self.core.save_in(target)
        if stage is not None:
            write_csv(residual_table(self.data, stage), target.with_name(RESIDUALS))

    def prepare(
        self,
        result: Fit | Comparison | Mapping[str, Fit],
        data: str | os.PathLike[str] | None = None,
        *,
        filtered: bool = True,
    ) -> ChoiceData:
        """Read a file to predict on, as ``rcgrid predict`` does.

        It needs only the columns that lead to the model and the filter, and no choices. A control
        function's residuals stay as they were fitted.

        Parameters
        ----------
        result
            The fit or fits that will predict, which say what columns are needed.
        data
            The file. By default the study's own.
        filtered
            Whether the model file's filter applies.

        Returns
        -------
        ChoiceData
            Without choices, for ``fit.predict``, ``fit.market_shares`` and the other answers.

        Examples
        --------
        >>> study = rc.read_study("model.toml")
        >>> fit = study.fit()
        >>> study.data.to_frame().drop(columns="choice").head(4).to_csv("new.csv", index=False)
        >>> len(fit.predict(study.prepare(fit, "new.csv")))
        4
        """
        return self.prepared(result, data, filtered=filtered).data

    def prepared(self, result: Result, data: object, *, filtered: bool) -> Loaded:
        """What ``prepare`` gives, and what became of its rows. :meta private:"""
        own = self.core.data_file
        path = own if data is None else as_path(data, "new.csv")
        is_own = (path and path.resolve()) == (own and own.resolve())
        columns = {name for fit in named_fits(result).values() for name in fit.core.terms.columns}
        loaded = load_to_predict(self.core, path, columns, filtered=filtered, is_own=is_own)
        if (control := self.core.sections.get("control_function")) is None:
            return loaded
        name, source = residual_name(control), self._residuals
        return replace(loaded, data=with_fitted_residuals(loaded.data, name, source, is_own=is_own))
