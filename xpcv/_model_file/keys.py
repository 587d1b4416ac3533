"""The format: each type of part with its keys, and the attribute that each key is read into.

A key never changes. If an attribute is renamed, say so here.
"""


def _keys(alike: str, **others: str) -> dict[str, str]:
    return {key: key for key in alike.split()} | others


KEYS = {
    "model": _keys(
        "seed groups grouped_by model method n_components scores loadings weights rotations "
        "y_loadings mode_weights x_mean x_scale explained_variance explained_variance_y",
        twins="_twins",
        schema="_schema",
        calibration="_calibration",
        training="_training",
        n_variables="_n_variables",
        orthogonal="_orthogonal",
        measured="_measured",
        adjustments="_adjustments",
    ),
    "adjustment": _keys("kind description samples errors origin places span"),
    "separate models": _keys("models"),
    "classifier": _keys(
        "classes coef intercept model n_components class_counts decision",
        schema="_schema",
        level="_level",
        regression="_regression",
        slopes="_slopes",
        codes="_codes",
        response="_response",
    ),
    "local model": _keys(
        "seed groups grouped_by classes folds",
        twins="_twins",
        schema="_schema",
        library="_library",
        grid="_grid",
        tuned="_tuned",
        balanced="_balanced",
    ),
    "library": _keys("factor level basis leading rest rest_norms per_spread baseline_noise unit"),
    "local grid": _keys("distance n_scores k h components average"),
    "tuned": _keys(
        "y weights errors choice rotations scores predictions error interval global_error pvalue "
        "limits ratios shares freedom"
    ),
    "schema": _keys("origin sample_shape y_is_vector labels backend step raw in_model remainder"),
    "calibration": _keys(
        "latent rows center eps y_squares y_importance q h held_out rows_per_sample row_q "
        "row_weights row_scores column_squares residuals flag_level screening core offset"
    ),
    "latent": _keys("x_factor y_mean weights rotations loadings y_loadings gappy_lengths"),
    "spread": _keys("mean relative_variance"),
    "held out": _keys("q h variance residuals trend freedom leverage_factor groups scores"),
    "trend": _keys("centre slope low high clarity"),
    "screening": _keys("residuals q leverage measured counted classes samples eps count"),
    "residuals": _keys("rows scores weights factors"),
    "training rows": _keys("source weights centred"),
    "orthogonal": _keys("weights loadings squares correlations"),
}
