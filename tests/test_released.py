"""What was released stays: the interface may grow, but nothing in it may change or go.

To pin a release, run this file with that release's Python, and keep what it prints in `data/`.
"""

import inspect
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import DATA

import dask_crossed as dc
from dask_crossed.cli.commands import main


def parameters(function):
    """Each parameter's position (None if it is given by name only) and default."""
    return {
        name: [i if p.kind is p.POSITIONAL_OR_KEYWORD else None, repr(p.default)]
        for i, (name, p) in enumerate(inspect.signature(function).parameters.items())
    }


def members(instance):
    names = [name for name in dir(instance) if not name.startswith("_")]
    found = {name: getattr(type(instance), name, None) for name in names}
    return {name: parameters(x) if inspect.isfunction(x) else "value" for name, x in found.items()}


def flags(command):
    def describe(option):
        info = option.to_info_dict()
        plain = isinstance(info["default"], str | int | float | tuple) and info["default"] != ()
        return {
            "default": info["default"] if plain and info["default"] is not False else None,
            "takes": [info["nargs"], info["multiple"], info.get("is_flag", False)],
            "required": info["required"],
            "choices": dict.fromkeys(info["type"].get("choices", ()), True),
        }

    return {flag: describe(p) for p in command.params for flag in (*p.opts, *p.secondary_opts)}


def keys(value):
    return {k: keys(item) for k, item in value.items()} if isinstance(value, dict) else "value"


def positions(table):
    return {name: i for i, name in enumerate(table.columns)}


def generalised(small):
    """The tables of glmer, and of the questions that a mixed model answers."""
    records = small.assign(
        arm=np.resize(["a", "b", "c"], len(small)), stars=pd.qcut(small["value"], 3, labels=False)
    )
    with warnings.catch_warnings(action="ignore", category=dc.CrossedWarning):
        model = dc.glmer("stars ~ arm + (1 | row)", records, "ordinal")
        return {
            "to_dict": keys(model.to_dict()),
            "r_squared": dict.fromkeys(model.r_squared.keys(), "value"),
            "thresholds": dict.fromkeys(model.thresholds.keys(), "value"),
            "tidy": positions(model.tidy()),
            "anova": positions(model.anova()),
            "means": positions(model.means("arm")),
            "differences": positions(model.differences("arm")),
            "average_effect": positions(model.average_effect("arm", records)),
            "predict_frame": positions(model.predict_frame(records)),
        }


def interface(small):
    model = dc.fit(small)
    effects = model.blup(small)
    mixed = dc.lmer("value ~ 1 + (1 | row) + (1 | col)", small)
    public = {name: getattr(dc, name) for name in dc.__all__}
    found = {
        "functions": {n: parameters(x) for n, x in public.items() if inspect.isfunction(x)},
        "classes": {
            name: {base.__name__: True for base in x.__mro__}
            for name, x in public.items()
            if inspect.isclass(x)
        },
        "CrossedFit": members(model),
        "Design": members(model.design),
        "Effects": members(effects),
        "MixedFit": members(mixed),
        "MixedFit.design": members(mixed.design),
        "MixedFit.convergence": members(mixed.convergence),
        "MixedFit.to_dict": keys(mixed.to_dict()),
        "MixedFit.columns": {
            "tidy": positions(mixed.tidy()),
            "shares": positions(mixed.shares()),
            "conf_int": positions(mixed.conf_int()),
            "effects": positions(mixed.effects("row", std_errors=True)),
            "predict_frame": positions(mixed.predict_frame(small)),
            "test": dict.fromkeys(mixed.test("Intercept").keys(), "value"),
            "compare": positions(dc.compare(mixed, mixed)),
        },
        "glmer": generalised(small),
        "commands": {name: flags(command) for name, command in main.commands.items()},
        "to_dict": keys(model.to_dict()),
        "columns": {
            "tidy": positions(model.tidy()),
            "shares": positions(model.shares()),
            "conf_int": positions(model.conf_int()),
            "rows": positions(model.rows),
            "effects": positions(effects.rows),
            "predict_frame": positions(model.predict_frame(small)),
            "smooth": positions(model.smooth(small)),
        },
    }
    return json.loads(json.dumps(found))


def losses(released, today, where=""):
    if not isinstance(released, dict):
        return [] if released == today else [f"{where} was {released} and is {today}"]
    today = today if isinstance(today, dict) else {}
    return [
        loss
        for name, item in released.items()
        for loss in (
            losses(item, today[name], f"{where}/{name}")
            if name in today
            else [f"{where}/{name} is gone"]
        )
    ]


@pytest.fixture(params=["0.1", "0.2", "0.3"])
def released(request):
    return json.loads((DATA / f"released-{request.param}.json").read_text())


def test_the_interface_has_only_grown(released, small):
    assert losses(released, interface(small)) == []


def test_what_was_added_is_optional(released, small):
    today, required = interface(small), repr(inspect.Parameter.empty)
    for owner in ("functions", "CrossedFit", "Effects", "MixedFit"):
        for name, before in released.get(owner, {}).items():
            if isinstance(before, dict):
                added = {k: v for k, v in today[owner][name].items() if k not in before}
                assert [k for k, (_, default) in added.items() if default == required] == []
    for name, before in released["commands"].items():
        assert [k for k, v in today["commands"][name].items() if v["required"]] == [
            k for k, v in before.items() if v["required"]
        ]


if __name__ == "__main__":
    print(json.dumps(interface(pd.read_csv(DATA / "small.csv")), indent=1))
