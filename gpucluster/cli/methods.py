"""Find an estimator by the name that a user types, and set its parameters from text."""

import ast
import inspect
import re
from argparse import Namespace
from typing import Any

import gpucluster
from gpucluster.tables.messages import Mistake, listing, suggestion

METHODS = {
    "auto": "AutoCluster",
    "genetic-gaussian-mixture": "GeneticGaussianMixture",
    "genetic-kmeans": "GeneticKMeans",
    "latent-class": "LatentClassMixture",
    "kmeans": "KMeans",
    "gaussian-mixture": "GaussianMixture",
    "fuzzy-cmeans": "FuzzyCMeans",
    "gakrem": "GAKREM",
    "likelihood-cv": "LikelihoodCV",
    "gen-flts": "GenFLTS",
    "kga": "KGA",
    "gcuk": "GCUK",
    "label-ga": "LabelGA",
    "augmented-kmeans": "AugmentedKMeans",
    "cross-entropy-em": "CrossEntropyEM",
    "refine-em": "RefineEM",
    "probability-accumulation": "ProbabilityAccumulation",
}
SHORT_FORMS = {
    "gmm": "gaussian-mixture",
    "em": "gaussian-mixture",
    "genetic-gmm": "genetic-gaussian-mixture",
    "fcm": "fuzzy-cmeans",
    "fuzzy": "fuzzy-cmeans",
    "cmeans": "fuzzy-cmeans",
    "lca": "latent-class",
    "lcv": "likelihood-cv",
    "flts": "gen-flts",
    "ce-em": "cross-entropy-em",
    "consensus": "probability-accumulation",
}
K_PARAMETERS = ("n_clusters", "n_components")
COLUMN_FLAGS = {"categorical_features": "--categorical A,B", "periods": "--period COLUMN=N"}
CONSTANTS = {"none": None, "null": None, "true": True, "false": False}


def find_method(typed: str) -> str:
    """Return the name in `METHODS` that a name, a class name or a short form means."""
    forms = {name: name for name in METHODS} | SHORT_FORMS
    forms |= {class_name: name for name, class_name in METHODS.items()}
    for form, name in forms.items():
        if _letters(form) == _letters(typed):
            return name
    raise Mistake(
        f"There is no method {typed!r}.{suggestion(typed, [*METHODS, *SHORT_FORMS])} "
        f"The methods are {listing(list(METHODS), len(METHODS))}."
    )


def build_estimator(method: str, options: Namespace, verbose: bool) -> Any:
    """Return the estimator that the options ask for, with its parameters checked."""
    estimator = getattr(gpucluster, METHODS[method])()
    known = estimator.get_params()
    given = {"backend": options.backend, "random_state": options.seed, "verbose": verbose}
    if options.k is not None:
        given[k_parameter(estimator) or _refuse_k(method)] = options.k
    if options.max_time is not None:
        if "max_time" not in known:
            raise Mistake(
                f"{method} has no time limit. Drop --max-time, or use auto, genetic-kmeans or "
                "genetic-gaussian-mixture."
            )
        given["max_time"] = options.max_time
    if options.metric == "cosine" or (options.metric and "metric" in known):
        given[_require(method, "metric", "--metric cosine")] = options.metric
    for limit in ("min_size", "max_size"):
        if (size := getattr(options, limit)) is not None:
            given[_require(method, limit, _flag(limit))] = size
    if options.noise:
        given[_require(method, "noise", "--noise")] = True
    if options.categories == "use" or options.categorical:
        flag = "--categorical" if options.categorical else "--categories use"
        _require(method, "categorical_features", flag)
    if options.period:
        _require(method, "periods", "--period")
    given |= missing_parameter(estimator, options.missing)
    for typed, text in options.parameters:
        name = typed.replace("-", "_")
        name = (k_parameter(estimator) or name) if name in (*K_PARAMETERS, "k") else name
        if name in COLUMN_FLAGS:
            raise Mistake(f"The command sets {name} itself. Pass {COLUMN_FLAGS[name]}.")
        if name not in known:
            flags = [*options.flags, *map(_flag, known)]
            raise Mistake(
                f"{_flag(name)} is neither an option nor a parameter of {method}."
                f"{suggestion(_flag(name), flags)} See `gpucluster methods {method}`."
            )
        given[name] = _value(text)
    estimator.set_params(**given)._validate_params()
    return estimator


def missing_parameter(estimator: Any, choice: str | None) -> dict[str, str]:
    """Return what ``--missing`` sets. It is the command that drops rows, not the estimator."""
    if choice == "use":
        return {_require(find_method(type(estimator).__name__), "missing", "--missing use"): "use"}
    return {"missing": "error"} if choice and hasattr(estimator, "missing") else {}


def takes_categories(estimator: Any) -> bool:
    spherical = getattr(estimator, "metric", None) == "cosine"
    return "categorical_features" in estimator.get_params() and not spherical


def starts_from_points(estimator: Any) -> bool:
    given = estimator.get_params().items()
    return any(isinstance(value, list | tuple) for name, value in given if "init" in name)


def uses_missing(estimator: Any) -> bool:
    return getattr(estimator, "missing", None) == "use"


def k_parameter(estimator: Any) -> str | None:
    """Return the parameter that fixes the number of clusters, if the estimator has one."""
    return next((name for name in K_PARAMETERS if name in estimator.get_params()), None)


def lacks_k(estimator: Any, options: Namespace) -> bool:
    """Say whether the method cannot choose the number of clusters, and was not told it."""
    name = k_parameter(estimator)
    typed = {typed.replace("-", "_") for typed, _ in options.parameters}
    told = options.k is not None or typed & {*K_PARAMETERS, "k"}
    return name is not None and getattr(estimator, name) is not None and not told


def run(typed: str | None) -> int:
    """Print the list of methods, or one method's description and parameters."""
    if typed is None:
        for name, class_name in METHODS.items():
            print(f"{name:<25} {_description(class_name).splitlines()[0]}")
        print("\n`gpucluster methods NAME` lists a method's parameters.")
    else:
        text = _description(METHODS[find_method(typed)]).partition("\nAttributes\n")[0]
        print(re.sub(r"(?m)^(\w+) : ", lambda entry: f"{_flag(entry[1])} : ", text).rstrip())
    return 0


def _description(class_name: str) -> str:
    return inspect.getdoc(getattr(gpucluster, class_name)) or class_name


def _methods_with(parameter: str) -> list[str]:
    classes = {name: getattr(gpucluster, class_name) for name, class_name in METHODS.items()}
    return [name for name, cls in classes.items() if parameter in inspect.signature(cls).parameters]


def _require(method: str, parameter: str, option: str) -> str:
    """Return the parameter that an option sets, or refuse the option if the method has none."""
    if method not in (able := _methods_with(parameter)):
        raise Mistake(f"{method} does not take {option}. Drop it, or use one of {listing(able)}.")
    return parameter


def _refuse_k(method: str) -> str:
    raise Mistake(
        f"{method} chooses the number of clusters itself. Drop -k, cap the number with "
        "--max-clusters, or use a method that takes it, such as auto or gaussian-mixture."
    )


def _value(text: str) -> Any:
    """Read a number, a list, a constant in any case, or else a plain word."""
    if text.lower() in CONSTANTS:
        return CONSTANTS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _flag(parameter: str) -> str:
    return COLUMN_FLAGS.get(parameter, "--" + parameter.replace("_", "-")).split()[0]


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def with_alternative(model: Any, position: int | None) -> Any:
    """Return the model with the partition that ``--alternative`` asks for, if it is given."""
    if position is None:
        return model
    steps = getattr(model, "steps", None)  # of a pipeline
    estimator = steps[-1][1] if steps else model
    if position >= (n := len(estimator.alternatives_)):
        remedy = f"Choose one from 0 to {n - 1}" if n else "Pass -k for another number of clusters"
        raise Mistake(f"--alternative is {position}, but this model has {n}. {remedy}.")
    other = estimator.alternative(position)
    return model.set_params(**{steps[-1][0]: other}) if steps else other
