"""What users pickled with any released version still opens, and still gives the same answers.

``python -m tests.test_stored`` adds this version's file. Never rewrite a released one.
"""

import dataclasses
import gzip
import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import xpcv
from xpcv import _old_names
from xpcv._methods.result import Result
from xpcv._preprocess.registry import steps_of
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay
from xpcv.sklearn import PCRegressionCV, PLSClassifierCV, PLSRegressionCV

from .helpers import assert_close, regression

FOLDER = Path(__file__).parent / "stored"


EVERY_STEP = steps_of(
    "halfmin+sum+pqn+log:generalised+resample:0,11,0.5+cut:0,10+als:10+emsc:1+detrend:1+gap"
)


def one_of_everything(X, y):
    kinds, steps = np.where(y > np.median(y), "high", "low"), Chain(SavitzkyGolay(5, 2, 1), SNV())
    model, double = xpcv.fit(X, y, 3), xpcv.repeated_double_cv(X, y, 3, repeats=2)
    return [
        model,
        model.evaluate(X, y),
        model.distances(X),
        model.outliers(),
        model.corrected(X[:8] + 0.1, y[:8], slope=True).transferred(X[:6] * 1.1, X[:6], "pds"),
        xpcv.fit(X**2, y, 2, preprocess=EVERY_STEP),
        model.prediction_interval(X),
        xpcv.fit(X, None, 2, model="pca"),
        xpcv.fit(X.reshape(-1, 4, 3), y, 2, model="npls"),
        xpcv.fit(X, y, 2, model="opls", preprocess=Chain(MSC(), SNV()), missing="skip"),
        xpcv.fit(np.where(np.eye(*X.shape), np.nan, X), y, 2, missing="skip"),
        xpcv.fit(X, np.c_[y, X[:, 0]], [1, 2], model="pls1"),
        xpcv.fit_classifier(X, kinds, 2),
        xpcv.fit_classifier(X, kinds, 2, decision="centroid").evaluate(X, kinds),
        xpcv.select_variables(X, y, xpcv.selectors.Sparse([2, 5]), 2),
        xpcv.repeated_double_cv(
            X,
            y,
            2,
            repeats=1,
            select=xpcv.selectors.Intervals(3),
            preprocess={"raw": None, "steps": steps},
        ),
        xpcv.cross_validate(X, y, 3),
        xpcv.cross_validate_classes(X, kinds, 3),
        xpcv.pca_cross_validate(X, 3),
        double,
        double.compare(xpcv.repeated_double_cv(steps(X), y, 3, repeats=2)),
        xpcv.repeated_double_cv(X, kinds, 3, repeats=2, classify=True),
        xpcv.permutation_test(X, y, 2, n_permutations=9),
        xpcv.search_preprocessing(X, y, {"raw": None, "derivative": steps}, 3),
        xpcv.pv_set(X, y, 3),
        local := xpcv.fit_local(X, y, 2, k=20, h=2, n_scores=3),
        local.neighbours(X),
        xpcv.jackknife(X, y, 2),
        xpcv.cv_plus(X, y, 2),
        xpcv.cv_plus(X, y, 2, cv=3, preprocess=MSC()),
        xpcv.cv_plus(X, kinds, 2, cv=3, classify=True),
        PLSRegressionCV(3).fit(X, y),
        PCRegressionCV(3).fit(X, y),
        PLSClassifierCV(3).fit(X, kinds),
    ]


def answers(own, X):
    """What an object prints and computes, by name."""
    if isinstance(own, xpcv.Model) and own.model == "pca":
        return {"impute": own.impute(np.where(np.eye(*X.shape), np.nan, X))}
    X = X.reshape(-1, 4, 3) if isinstance(own, xpcv.Model) and own.model == "npls" else X
    found = {"predict": own.predict(X)} if hasattr(own, "predict") else {}
    if hasattr(own, "prediction_interval"):
        found["low"] = own.prediction_interval(X).low
    if isinstance(own, Result):
        found["table"] = own.to_frame().select_dtypes("number").fillna(0).to_numpy(float)
    return found


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle.gz")), ids=lambda path: path.name)
def test_stored_objects_open_whole(path):
    X, stored = pickle.loads(gzip.decompress(path.read_bytes()))
    for own, expected in stored:
        found = answers(own, X)
        for name, values in expected.items():
            if values.dtype.kind == "f":
                assert_close(found[name], values)
            else:
                assert (found[name] == values).all()
        if isinstance(own, xpcv.RepeatedDoubleCV):
            assert own.model.predict(X).shape == (len(X),)
        if dataclasses.is_dataclass(own):
            assert all(hasattr(own, field.name) for field in dataclasses.fields(own))


@pytest.mark.parametrize("module", _old_names.OLD_NAMES)
def test_every_old_name_leads_to_its_class(module):
    for name in _old_names.OLD_NAMES[module]:
        assert pickle.loads(f"cxpcv.{module}\n{name}\n.".encode()) is _old_names.current(
            module, name
        )


def test_new_pickles_name_only_public_classes():
    X, y = regression(44, 12)
    steps = Chain(SavitzkyGolay(5, 2), SNV(), xpcv.preprocess.MSC())
    others = [steps, PLSRegressionCV(cv=xpcv.KFold(3)), xpcv.backends(), xpcv.RankWarning("")]
    objects, named = one_of_everything(X, y), set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    opened, *_ = Watching(
        io.BytesIO(pickle.dumps([objects, others, xpcv.datasets.load_tecator()]))
    ).load()
    ours = {module for module in named if module.startswith("xpcv")}
    assert ours == {"xpcv", "xpcv.datasets", "xpcv.preprocess", "xpcv.sklearn"}
    for own, original in zip(opened, objects):
        np.testing.assert_equal(answers(own, X), answers(original, X))


def test_a_release_has_a_file_with_every_result_type():
    objects = one_of_everything(*regression(44, 12))
    if "dev" not in xpcv.__version__:
        path = FOLDER / f"{xpcv.__version__}.pickle.gz"
        objects = [own for own, _ in pickle.loads(gzip.decompress(path.read_bytes()))[1]]
    public = (getattr(xpcv, name) for name in xpcv.__all__)
    results = {own for own in public if isinstance(own, type) and issubclass(own, Result)}
    assert results <= set(map(type, objects))


if __name__ == "__main__":
    X, y = regression(44, 12)
    stored = [(own, answers(own, X)) for own in one_of_everything(X, y)]
    with gzip.open(FOLDER / f"{xpcv.__version__}.pickle.gz", "xb") as file:
        pickle.dump((X, stored), file, protocol=5)
