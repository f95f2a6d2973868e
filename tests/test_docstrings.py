"""Each public function, class and method explains itself in NumPy's style, with an example that runs."""

import doctest
import inspect
import re

import pytest

import structpop

PUBLIC = {name: getattr(structpop, name) for name in structpop.__all__}
PUBLIC |= {
    f"{owner.__name__}.{name}": method
    for owner in filter(inspect.isclass, PUBLIC.values())
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
}


def entries(public):
    """The lines without indent, by section."""
    _, *pieces = re.split(r"^(\w+)\n-+\n", inspect.getdoc(public), flags=re.MULTILINE)
    pairs = zip(pieces[::2], pieces[1::2], strict=True)
    return {heading: re.findall(r"^\S.*", text, re.MULTILINE) for heading, text in pairs}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_sections_and_every_argument(name):
    public, found = PUBLIC[name], entries(PUBLIC[name])
    arguments, returns = set(), False
    if not name.endswith("Error"):
        signature = inspect.signature(public)
        arguments = set(signature.parameters) - {"self"}
        returns = inspect.isfunction(public) and signature.return_annotation not in (None, "None")
    # What takes an argument can be given a bad one.
    wanted = {"Parameters": arguments, "Returns": returns, "Raises": arguments, "Examples": True}
    assert [heading for heading in found if found[heading]] == [key for key in wanted if wanted[key]]
    assert set(re.findall(r"\w+", " ".join(found.get("Parameters", [])))) == arguments
    assert set(found.get("Raises", [])) <= {"InputError", "NumericalError"}


@pytest.mark.parametrize("name", PUBLIC)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {"structpop": structpop}, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted
    assert not outcome.failed
