"""One result of every type, made from labelled Tecator data."""

import numpy as np
import pandas as pd

import xpcv
from xpcv.preprocess import SNV, Chain, SavitzkyGolay


def labelled_tecator():
    data = xpcv.datasets.load_tecator()
    index = pd.Index([f"T{i + 1}" for i in range(215)], name="sample")
    X = pd.DataFrame(data.X, index, pd.Index(data.wavelengths.round(1), name="nm"))
    return X, pd.DataFrame(data.Y, index, data.names)


def every_result():
    X, Y = labelled_tecator()
    (X, new), (Y, new_Y) = (X[:172], X[172:]), (Y[:172], Y[172:])
    y, kinds = Y["fat"], pd.cut(Y["fat"], [0, 10, 25, 60], labels=["lean", "medium", "fatty"])
    model, double = xpcv.fit(X, y, 12), xpcv.repeated_double_cv(X, y, 18, repeats=10)
    steps = {
        "raw": None,
        "snv": SNV(),
        "sg722": SavitzkyGolay(7, 2, 2),
        "sg722+snv": Chain(SavitzkyGolay(7, 2, 2), SNV()),
    }
    simulated, cube = xpcv.datasets.simulate_pca(3), xpcv.datasets.simulate_multiway(2)
    return {
        "cv": xpcv.cross_validate(X, y, 20),
        "cv of three": xpcv.cross_validate(X, Y, 20),
        "classes": xpcv.cross_validate_classes(X, kinds, 15),
        "ekf": xpcv.pca_cross_validate(simulated, 20),
        "W": xpcv.pca_cross_validate(simulated, 14, scheme="eastment-krzanowski"),
        "permutations": xpcv.permutation_test(X, y, 8, n_permutations=99),
        "search": xpcv.search_preprocessing(X, y, steps, 15),
        "evaluation": model.evaluate(new, new_Y["fat"]),
        "rdcv": double,
        "rdcv of recipes": xpcv.repeated_double_cv(X, y, 8, repeats=1, preprocess=steps),
        "classes of recipes": xpcv.repeated_double_cv(
            X, kinds, 4, repeats=1, preprocess=steps, classify=True
        ),
        "corrected": model.corrected(new, new_Y["fat"]),
        "rdcv of classes": xpcv.repeated_double_cv(X, kinds, 10, repeats=4, classify=True),
        "comparison": double.compare(xpcv.repeated_double_cv(SNV()(X), y, 18, repeats=10)),
        "pv": xpcv.pv_set(X, y, 15),
        "pv of pca": xpcv.pv_set(X, None, 5, model="pca"),
        "model": model,
        "pls1": xpcv.fit(X, Y, 3, model="pls1"),
        "separate": xpcv.fit(X, Y, [3, 5, 4], model="pls1"),
        "rdcv of pls1": xpcv.repeated_double_cv(X, Y, 6, repeats=2, model="pls1"),
        "pca": xpcv.fit(np.asarray(X), None, 1, model="pca"),
        "npls": xpcv.fit(cube.X, cube.Y, 4, model="npls"),
        "classifier": xpcv.fit_classifier(X, kinds, 8),
        "opls": xpcv.fit(X, y, 4, model="opls", preprocess=SNV()),
        "class evaluation": xpcv.fit_classifier(X, kinds, 8).evaluate(X, kinds),
        "selection": xpcv.select_variables(X, y, xpcv.selectors.Intervals(10), 8),
        "rdcv of a selection": xpcv.repeated_double_cv(
            X, y, 8, repeats=2, select=xpcv.selectors.Intervals(5), preprocess=steps
        ),
        "jackknife": xpcv.jackknife(X, y, 8, cv=10),
        "jackknife of npls": xpcv.jackknife(cube.X, cube.Y, 4, model="npls", cv=5),
        "distances": model.distances(new),
        "distances of pls1": xpcv.fit(X, Y, 3, model="pls1").distances(new),
        "outliers": model.outliers(),
        "outliers of pca": xpcv.fit(X, None, 4, model="pca").outliers(),
        "interval": model.prediction_interval(new),
        "local": (local := xpcv.fit_local(X, y, 6, k=(30, 60), h=(2, None), cv=3)),
        "local classes": xpcv.fit_local(X, kinds, 4, k=40, average=(2, 4), classify=True, cv=3),
        "neighbours": local.neighbours(new),
        "cv+": xpcv.cv_plus(X, y, 12),
        "cv+ of classes": xpcv.cv_plus(X, kinds, 6, classify=True),
    }
