"""Describe the public API. ``python signatures.py NAME`` pins a release's in the folder NAME."""

import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

MODULES = "ot_beta", *(f"ot_beta.{x}" for x in ("da", "datasets", "outlier", "plot", "skada"))


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [f"{x.name} {x.kind.name} {'-' if x.default is x.empty else x.default!r}" for x in found]


def public_api():
    """The parameters of each public callable, and none for each other public attribute."""
    api = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            x, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(x)
            made_by_us = name == "BetaOTResult" or (is_class and issubclass(x, Exception))
            api[path] = [] if made_by_us else parameters(x)
            for key, member in vars(x).items() if is_class else ():
                if not key.startswith("_"):
                    api[f"{path}.{key}"] = parameters(member) if inspect.isfunction(member) else []
    return api


if __name__ == "__main__":
    file = Path(__file__).parent / sys.argv[1] / "signatures.json"
    file.write_text(json.dumps(public_api(), indent=1) + "\n")
