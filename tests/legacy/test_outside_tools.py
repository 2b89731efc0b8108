"""What people did with a release through other tools keeps working."""

import copy
import io
import pickle
import subprocess
import sys

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import skops.io
import torch
from estimator_cases import cases, results
from helpers import ROOT, close
from make import modules, tuned_data, tuned_modules
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.utils import estimator_html_repr
from stacks import SENSORS, noisy

from shm_torch import SHMStackingClassifier

FORMAT1, FORMAT2, FORMAT3 = (ROOT / f"tests/saved/format{version}" for version in (1, 2, 3))


def through_skops(estimator):
    saved = skops.io.dumps(estimator)
    return skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))


def through_joblib(estimator):
    joblib.dump(estimator, file := io.BytesIO(), compress=1)
    return joblib.load(io.BytesIO(file.getvalue()))


def through_torch(estimator):
    torch.save(estimator, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def through_cloudpickle(estimator):
    return pickle.loads(cloudpickle.dumps(estimator))


def assert_alike(opened, estimator, X):
    np.testing.assert_equal(results(opened, X), results(estimator, X))
    assert repr(getattr(opened, "gate_report_", 0)) == repr(getattr(estimator, "gate_report_", 0))


@pytest.fixture(scope="module")
def fitted():
    X, y = noisy(200)
    return SHMStackingClassifier(SENSORS[:1], 2, gate_features=[]).fit(X, y), X, y


@pytest.mark.filterwarnings("ignore:Base model.*chance")  # some of these are, on 40 rows
@pytest.mark.parametrize("name", cases(FORMAT3))
def test_every_way_to_save_an_estimator(name):
    estimator, X, y = cases(FORMAT3)[name]
    assert repr(through_skops(estimator)) == repr(estimator)
    estimator.fit(X, y)
    for way in (through_skops, through_joblib, through_torch, through_cloudpickle, copy.deepcopy):
        assert_alike(way(estimator), estimator, X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["frame", "sparse", "shared"])
@pytest.mark.parametrize("folder", [FORMAT1, FORMAT2], ids=lambda folder: folder.name)
def test_old_pickles_convert_to_skops(folder, name):
    estimator = pickle.loads((folder / f"estimator_{name}.pickle").read_bytes())
    assert_alike(through_skops(estimator), estimator, cases(folder)[name][1])


@pytest.mark.parametrize("columns", [pd.Index([("a", 0), ("a", 1), ("b", 0)]), [True, 7, 2.5]])
def test_skops_and_columns_with_odd_names(columns):
    estimator, X, y = cases(FORMAT2)["methods"]
    X = pd.DataFrame(X, columns=columns)
    opened = through_skops(estimator.fit(X, y))
    assert_alike(opened, estimator, X)
    assert list(opened.gate_report_) == list(X.columns)


@pytest.mark.parametrize("name", ["linear", "ensemble", "classes", "auto"])
def test_safetensors_saves_and_loads_whole_models(name, tmp_path):
    data = safetensors.torch.load_file(FORMAT2 / "expected.safetensors")
    make = modules if name in modules() else tuned_modules
    module, fresh = make()[name], make()[name]
    module.load_state_dict(safetensors.torch.load_file(FORMAT2 / f"{name}.safetensors"))
    safetensors.torch.save_model(module, tmp_path / "model")
    safetensors.torch.load_model(fresh, tmp_path / "model")
    if make is modules:
        inputs = (data["x"][0],) if name == "ensemble" else (data["x"], data["y"])
    else:
        inputs, _ = tuned_data(name, data["x"], data["y"])
    close(fresh(*inputs), module(*inputs), 0)


@pytest.mark.slow  # SHAP compiles its loops
@pytest.mark.filterwarnings("ignore")
def test_shap(fitted):
    shap = pytest.importorskip("shap")
    model, X, _ = fitted
    margins = model.decision_function
    found = shap.Explainer(margins, X[:20])(X[:5])
    close(found.values[:, 0], margins(X[:5]) - margins(X[:20]).mean(), 1e-6)
    close(found.values[:, 1], np.zeros(5), 1e-6)
    kernel = shap.KernelExplainer(margins, X[:20], keep_index=True)
    close(kernel.shap_values(X[:5], silent=True), found.values, 1e-6)


def test_scikit_learns_inspection_and_wrappers(fitted):
    model, X, y = fitted
    read, unread = permutation_importance(model, X, y, random_state=0).importances_mean
    assert read > 0.1 and unread == 0
    found = partial_dependence(model, X, ["a"], grid_resolution=4)
    grid = pd.DataFrame({"a": found["grid_values"][0], "b": 0.0})
    close(found["average"][0], model.predict_proba(grid)[:, 1])
    frozen = FrozenEstimator(model)
    strict = FixedThresholdClassifier(frozen, threshold=0.8).fit(X, y)
    assert (strict.predict(X) == (model.predict_proba(X)[:, 1] >= 0.8)).all()
    close(CalibratedClassifierCV(frozen).fit(X, y).predict_proba(X), model.predict_proba(X), 0.1)
    assert "SHMClassifier" in estimator_html_repr(model)


def test_joblibs_cache_knows_an_estimator_again(fitted):
    model, X, y = fitted
    before = joblib.hash(model)
    model.predict(X)
    assert joblib.hash(model) == before != joblib.hash(clone(model).fit(X, 1 - y))


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, torch.autocast])
def test_an_estimator_is_the_same_in_every_mode_of_torch(mode):
    estimator, X, y = cases(FORMAT2)["frame"]
    expected = clone(estimator).fit(X, y)
    with mode("cpu") if mode is torch.autocast else mode():
        opened = through_skops(estimator.fit(X, y))
        for each in (estimator, opened, expected):
            close(each.predict_proba(X), results(expected, X)["proba"])
    for each in (estimator, opened):
        assert_alike(each, expected, X)


FORKING = """
import multiprocessing, sys, numpy as np, torch
from sklearn.neighbors import KNeighborsClassifier
if sys.argv[1] == "before":
    from shm_torch import SHMStackingClassifier

def work():
    import pickle
    from shm_torch import SHMStackingClassifier
    X = np.random.default_rng(0).normal(size=(2000, 20))
    model = SHMStackingClassifier([("near", KNeighborsClassifier())], 2).fit(X, X[:, 0] > 0)
    model = pickle.loads(pickle.dumps(model))
    model.explain(X), model.transform(X)
    assert model.score(X, X[:, 0] > 0) > 0.8 and torch.get_num_threads() == 2

torch.set_num_threads(2)
work() if sys.argv[1] == "before" else torch.ones(10**6).exp()
child = multiprocessing.get_context("fork").Process(target=work)
child.start()
child.join(120)
print(child.exitcode)
child.kill()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_forked_child_fits_loads_and_predicts(imported, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("OMP_WAIT_POLICY", "passive")
    run = subprocess.run([sys.executable, "-c", FORKING, imported], capture_output=True, text=True)
    assert run.stdout.strip() == "0", run.stderr
