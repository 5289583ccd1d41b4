"""Writes api.md from the docstrings, so that it can be read without Sphinx. `make docs` runs it."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import threedvar_fenicsx as tdv

PAGE = Path(__file__).with_name("api.md")
HEAD = """<!-- Written from the docstrings by write_api.py. Change those, and run `make docs`. -->

# API reference

The public interface is what this page lists; all else may change. Names are imported from
`threedvar_fenicsx`. Bad input raises `ValueError`. Results are only ever returned.
"""
SECTIONS = {
    "Models and sensors": "Parameter Correction Model Dirichlet PointSensors GaussianSensors "
    "FormSensors Sensors mixed_space",
    "Problems": "reduce Placement ReducedModel TruthProblem Timeline stability",
    "Files and errors": "load read_readings read_positions ConvergenceError AccuracyWarning",
}
NOT_MADE_BY_USERS = {"Sensors", "ReducedModel"}
#: Documented methods that other modules use, and users need not.
INTERNAL = {"checked", "in_order", "of", "portable", "read_vectors", "summary", "assembled", "fit"}
EXAMPLES = ("rod", "thermal_block")


def markdown(docstring):
    """A docstring in Google's style and reStructuredText's markup."""
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", inspect.cleandoc(docstring)).replace("``", "`")
    blocks = []
    for block in text.split("\n\n"):
        title, _, body = block.partition(":\n")
        if block.lstrip().startswith(">>>"):
            block = f"```pycon\n{inspect.cleandoc(chr(10) + block)}\n```"
        elif title in ("Args", "Attributes"):
            entries = re.findall(r"(?ms)^    (\S+): (.*?)(?=^    \S|\Z)", body)
            items = (f"- `{name}`: {' '.join(words.split())}" for name, words in entries)
            block = "\n".join([f"{title.replace('Args', 'Arguments')}:\n", *items])
        elif title in ("Returns", "Raises", "Yields"):
            block = f"{title}: {' '.join(body.split())}"
        blocks.append(block)
    return "\n\n".join(blocks)


def call(name, function):
    """How it is called, without the types."""
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return name + re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", text)


def members(kind):
    """The documented attributes that it does not inherit from another public class."""
    public = [getattr(tdv, name) for name in tdv.__all__]
    owners = [kind, *(base for base in kind.__mro__[1:] if base not in public)]
    inherited = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    found = {}
    for owner in (each for each in owners if each.__module__.startswith(tdv.__name__)):
        for name, member in vars(owner).items():
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            is_hidden = name.startswith("_") or name in INTERNAL or name in inherited
            if is_code and member.__doc__ and not is_hidden:
                found.setdefault(name, member)
    return found


def entry(name, value, shows_call):
    yield f"### {name}"
    if shows_call and not (inspect.isclass(value) and issubclass(value, Exception)):
        yield f"`{call(name, value)}`"
    yield markdown(value.__doc__)
    if not inspect.isclass(value):
        return
    if bases := [base.__name__ for base in value.__bases__ if base.__name__ in tdv.__all__]:
        yield f"It has all that [{bases[0]}](#{bases[0].lower()}) has."
    for member, code in members(value).items():
        heading = call(member, code) if inspect.isfunction(code) else member
        yield f"**`.{heading}`**: {markdown(code.__doc__)}"


def paragraphs():
    yield HEAD.rstrip()
    results = list(tdv.__all__)
    for title, names in SECTIONS.items():
        yield f"## {title}"
        for name in (name for name in names.split() if name in results):
            results.remove(name)
            yield from entry(name, getattr(tdv, name), name not in NOT_MADE_BY_USERS)
    yield "## Results"
    for name in sorted(results, key=lambda name: ("Solution" not in name, name != "Solution")):
        yield from entry(name, getattr(tdv, name), shows_call=False)
    yield "## Shipped models"
    for module in (import_module(f"threedvar_fenicsx.examples.{name}") for name in EXAMPLES):
        yield f"In `{module.__name__}`: {markdown(module.__doc__)}"
        for name, value in vars(module).items():
            if getattr(value, "__module__", None) == module.__name__ and name[0] != "_":
                yield from entry(name, value, shows_call=True)


def page():
    return "\n\n".join(paragraphs()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
