"""A program written against release 22bcf4b keeps working: names, arguments, keys and flags."""

import inspect
import pkgutil
import re
import shutil

import pytest

import jaxsel as js
from jaxsel.cli import main

from release_cases import FOLDER, open_stored, recorded

#: A default that is made anew for each call has no value to compare.
MADE_ANEW = "<factory>"


def breaks(function, promised):
    """Why some call that fitted the promised arguments would fail, or mean something else."""
    given = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    unpromised, found = {x.name: x for x in given}, []
    for place, text in enumerate(promised):
        kind, name, default = re.fullmatch(r"(\w+) (\w+)(?:=(.*))?", text).groups()
        if kind.startswith("VAR_"):
            if kind not in [x.kind.name for x in given]:
                found.append(f"*{name} is gone")
            continue
        today = unpromised.pop(name, None)
        if today is None:
            found.append(f"{name} is gone")
        elif today.kind.name not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is {today.kind.description}")
        elif kind != "KEYWORD_ONLY" and given.index(today) != place:
            found.append(f"{name} has moved")
        elif default is not None and today.default is today.empty:
            found.append(f"{name} is required")
        elif default not in (None, MADE_ANEW, repr(today.default)):
            found.append(f"{name} has another default")
    for name, today in unpromised.items():
        if today.default is today.empty and not today.kind.name.startswith("VAR_"):
            found.append(f"{name} is new and required")
    return found


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a, *, c=2: 0, ["b is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b is keyword-only"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, b, *, c=2: 0, ["b is required"]),
        (lambda a, b=1, *, c=3: 0, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_each_kind_of_break_is_seen(function, expected):
    promised = ["POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=1", "KEYWORD_ONLY c=2"]
    assert breaks(function, promised) == expected


def test_what_could_be_imported_takes_the_same_calls():
    for path, promised in recorded("surface/importable.json").items():
        item = pkgutil.resolve_name(path)
        if promised is not None:
            assert breaks(item, promised) == [], path
        if re.fullmatch(r"jaxsel:\w+", path):
            assert path.removeprefix("jaxsel:") in js.__all__


def test_what_is_given_back_has_the_same_members(tmp_path):
    fit, posterior = open_stored("heckman"), open_stored("linear_draws")
    study = shutil.copytree(FOLDER / "study", tmp_path / "study")
    examples = {
        "Fit": fit,
        "Posterior": posterior,
        "Evidence": posterior.log_marginal_likelihood(),
        "Predictive": posterior.posterior_predictive(2),
        "ErrorDistribution": open_stored("chains_mixture").error_distribution(),
        "SideBySide": js.side_by_side([fit]),
        "Outcome": js.run(FOLDER / "study.toml", study),
    }
    for path, promised in recorded("surface/members.json").items():
        kind, name = path.split(".")
        member = getattr(examples[kind], name)
        if promised is None:
            assert not inspect.ismethod(member), path
        else:
            assert breaks(member, promised) == [], path


def test_errors_and_warnings_are_caught_by_the_same_classes():
    for name, bases in recorded("surface/faults.json").items():
        assert set(bases) <= {base.__name__ for base in getattr(js, name).__mro__}, name


def refusal(kind, place, table, folder):
    """What is said of a config with this table. A wrong title sees to it that nothing runs."""
    config = table
    for name in reversed(place.split(".") if place else []):
        config = {name: config}
    config = {"estimators" if kind == "study" else "models": {}} | config | {"title": 0}
    with pytest.raises(js.ConfigError) as caught:
        js.run(config, folder)
    return str(caught.value)


def test_every_table_of_a_config_takes_the_same_keys(tmp_path):
    for name, (kind, place, given, keys) in recorded("surface/config_keys.json").items():
        # Keys are read in order, so to reach the last, unknown one is to accept all the others.
        table = dict.fromkeys(keys.split()) | given | {"unheard_of": None}
        assert re.findall(r"no key '(\w+)'", refusal(kind, place, table, tmp_path)) == [
            "unheard_of"
        ], name


def printed(capsys, *arguments):
    with pytest.raises(SystemExit) as caught:
        main(list(arguments))
    assert not caught.value.code
    return capsys.readouterr().out


def test_the_command_line_has_the_same_commands_flags_and_configs(capsys):
    for command, flags in recorded("surface/flags.json").items():
        offered = re.findall(r"--[\w-]+", printed(capsys, *command.split(), "--help"))
        assert set(flags) <= set(offered), command
    shipped = printed(capsys, "configs").split()
    assert set(recorded("surface/shipped_configs.json")["names"]) <= set(shipped)
