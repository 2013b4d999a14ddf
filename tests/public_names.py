"""The public names and their arguments, as text.

``python -m tests.public_names`` prints them. In fixtures/, release1_names.json is that of release
7305784, and release2_names.json that of 2fe337a.
"""

import dataclasses
import inspect
import json

import numpy as np

import semirep_sm as srm
from semirep_sm import ppl


def _arguments(member):
    member = member.__func__ if isinstance(member, classmethod) else member
    if not (inspect.isfunction(member) or inspect.ismethod(member)):
        return None
    parameters = inspect.signature(member).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def _members(value):
    kind = value if isinstance(value, type) else type(value)
    ours = [vars(base) for base in kind.__mro__ if base.__module__.startswith("semirep_sm")]
    found = {name: _arguments(member) for own in ours[::-1] for name, member in own.items()}
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found |= dict.fromkeys([*fields, *(() if value is kind else vars(value))])
    operators = {f"__{r}{op}__" for op in ("add", "sub", "mul", "truediv") for r in ("", "r")}
    operators |= {"__neg__", "__len__"}
    return {name: found[name] for name in sorted(found) if name[0] != "_" or name in operators}


def public_names():
    data = srm.datasets.simulate_hemoglobin(seed=1)
    data.loc[np.random.default_rng(0).random(len(data)) < 0.2, "hb"] = np.nan
    res, views = srm.gls("hb ~ month", data, groups="family").fit(), []
    summary = res.summary_doubly_robust(srm.functionals.mean(), "month")
    res.summary_functional(lambda p: views.append(p) or p.mean)
    objects = {
        "model": res.model,
        "results": res,
        "report": res.summary(),
        "prediction": res.get_prediction(),
        "summary": summary,
        "margeff": res.get_margeff(),
        "Survey": srm.Survey,
        "propensity": summary.propensity,
        "p": type(views[0]),
        "Likelihood": srm.Likelihood,
    }
    names = {label: _members(value) for label, value in objects.items()}
    for module in (srm, srm.functionals, srm.datasets, ppl):
        names[module.__name__] = {
            name: _arguments(getattr(module, name)) for name in module.__all__
        }
    names["NumPyroLikelihood"] = {"__init__": _arguments(ppl.NumPyroLikelihood.__init__)}
    return {f"{label}.{name}": found for label in names for name, found in names[label].items()}


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(found)}" for name, found in public_names().items())
    print("{\n" + ",\n".join(lines) + "\n}")
