"""Call, once and briefly, each library and sampler that the demo leaves out.

For ``check_install.py least``.
"""

import tempfile
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np

import rcgrid as rc
from rcgrid.evaluation.parallel import run_jobs

warnings.simplefilter("ignore", rc.RcgridWarning)  # The chains are far too short.
data = rc.datasets.train()
model = rc.Model(random=["time"], fixed=["price"])
settings = {"grid": 12, "first_step": rc.MultinomialLogit()}

free = rc.FKRB(**settings).fit(model, data)
mean = 0.9 * free.distribution.mean()["time"]
held = rc.FKRB(**settings, constraints=[rc.constraints.KnownMean("time", mean)]).fit(model, data)
np.testing.assert_allclose(held.distribution.mean()["time"], mean, rtol=1e-5)

roles = {"case": "case", "alternative": "alt", "choice": "choice", "person": "person"}
parts = rc.ChoiceData.from_long(dd.from_pandas(data.to_frame(), npartitions=2), **roles)
in_parts = rc.FKRB(**settings).fit(model, parts)
np.testing.assert_allclose(in_parts.log_likelihood, free.log_likelihood, rtol=1e-6)

nuts = rc.DirichletMixture(**settings, sampler="nuts", draws=20, tune=20, chains=1).fit(model, data)
with tempfile.TemporaryDirectory() as folder:
    nuts.save(Path(folder, "fit.nc"))
    assert rc.load(Path(folder, "fit.nc")).log_likelihood == nuts.log_likelihood
    table = rc.table({"logit": rc.MultinomialLogit().fit(model, data), "nuts": nuts})
    assert "| price" in table.to_markdown()
    assert r"\toprule" in table.to_latex()
    table.to_docx(Path(folder, "table.docx"))
assert list(run_jobs(abs, [-1, -2], 2, "Work")) == [1, 2]
print("cvxpy, Dask, nutpie, joblib, saved fits and tables work.", flush=True)

normal = rc.NormalMixedLogit().fit(model, data)
for sampler in rc.SmoothMixture(draws=100), rc.HierarchicalBayes(draws=100, tune=100, chains=2):
    fit = sampler.fit(model, data)
    np.testing.assert_allclose(fit.fixed["price"], normal.fixed["price"], rtol=0.2)
    assert "price" in str(fit)
    print(type(sampler).__name__, "works.", flush=True)
