"""The option that a caller may have meant by a name that is not ours."""

import difflib
from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Suggestion:
    option: str
    #: A sentence on how it is used, where the name alone would mislead.
    note: str = ""

    def sentence(self, spelled: str) -> str:
        """`spelled` is the option as the caller would write it."""
        return f"Did you mean {spelled}? {self.note}".rstrip()


_LEVEL = Suggestion("confidence", "It is the level of the intervals, such as 0.95.")
#: What scikit-learn, statsmodels, SciPy, R and Stata call our options. A name that is here twice means the first of
#: its options that the call has.
_OTHER_NAMES: list[tuple[str, Suggestion]] = [
    ("alpha lambda lam l2 penalty regularization", Suggestion("ridge", "It multiplies ‖x‖².")),
    ("damp", Suggestion("ridge", "It multiplies ‖x‖², so it is the square of damp.")),
    ("alpha level conf_level ci", _LEVEL),
    ("alphas lambdas ridges", Suggestion("ridge_path")),
    ("alpha_per_target", Suggestion("ridge_per_target")),
    ("cv kfold nfolds n_folds n_splits foldid", Suggestion("folds", "It goes with ridge_path.")),
    ("cluster clusters cluster_by cov_kwds", Suggestion("groups", "It gives standard errors by cluster.")),
    ("cov_type cov vcov vce se_type robust", Suggestion("covariance", "It is classical, hc0 to hc3, or cluster.")),
    ("fit_intercept add_constant constant const hasconst bias", Suggestion("intercept")),
    ("sample_weight sample_weights weight w", Suggestion("weights")),
    ("statistics stats summary", Suggestion("include", "Give it the value statistics.")),
    ("covariance_matrix cov_params", Suggestion("include", "Give it the value covariance_matrix.")),
    ("interval intervals", Suggestion("include", "Give it the value covariance_matrix, and give interval to predict.")),
    ("formula", Suggestion("features", "There are no formulas: name the columns in that, target and categorical.")),
    ("residuals", Suggestion("include", "Give it the value residuals.")),
    ("y endog response outcome label", Suggestion("target")),
    ("exog predictors columns", Suggestion("features")),
    ("absorb fixed_effects fe factors dummies", Suggestion("categorical")),
    ("base baseline ref relevel", Suggestion("reference")),
    ("positive nonnegative non_negative", Suggestion("lower", "0 gives non-negative least squares.")),
    ("bounds", Suggestion("lower", "The other side is upper.")),
    ("dropna na_action", Suggestion("missing", "Give it the value drop.")),
    ("max_iter maxiter iter_lim", Suggestion("max_iterations")),
    ("random_state rng", Suggestion("seed")),
    ("solver", Suggestion("method")),
    ("obs", Suggestion("interval", "It is mean or observation.")),
]


def counterpart(name: str, options: Collection[str]) -> Suggestion | None:
    """The one of `options` that another library calls `name`."""
    spelled = name.lower().replace("-", "_").replace(".", "_")
    for names, suggestion in _OTHER_NAMES:
        if suggestion.option in options and spelled in names.split():
            return suggestion
    return None


def suggest(name: str, options: Collection[str]) -> Suggestion | None:
    """The `counterpart` of an unknown name, or else the option that is spelled most like it."""
    known = counterpart(name, options)
    if known:
        return known
    near = difflib.get_close_matches(name.lower(), options, n=1, cutoff=0.5)
    return Suggestion(near[0]) if near else None
