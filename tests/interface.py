"""All that programs and scripts may rely on. Run as a script, it prints that of the installed release as JSON."""

import dataclasses
import inspect
import json
import re

import typer

import weakl
from weakl.chain.estimators.general import CONSTRAINTS
from weakl.cli.commands import app
from weakl.data import features
from weakl.job.schema import Job
from weakl.numerics import terms


def arguments(function):
    """Each as "name", "name=default" or "**name". Those after "*" are keywords only."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters if each.name != "self"])
    # A default that is an object may gain fields.
    listed = [re.sub(r"(\w)\(.*\)(?=,\)$)", r"\1(...)", str(each)) for each in bare.parameters.values()]
    positional = sum(each.kind == each.POSITIONAL_OR_KEYWORD for each in bare.parameters.values())
    return [*listed[:positional], "*", *listed[positional:]]


def exports():
    """By dotted name, the arguments of what can be called, and None for any other attribute."""
    found = {}
    for name in weakl.__all__:
        value = getattr(weakl, name)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        # A forecaster comes only from `load_model`, so its constructor is private.
        found[name] = arguments(value) if callable(value) and not is_error and name != "Forecaster" else None
        for member in dir(value) if isinstance(value, type) and not is_error else ():
            if not member.startswith("_") and member not in INTERNAL_METHODS:
                attribute = getattr(value, member)
                found[f"{name}.{member}"] = arguments(attribute) if callable(attribute) else None
    return found


INTERNAL_METHODS = {"values", "reach", "rows", "integrals", "learn", "matrix", "penalties"}
"""Their arguments are objects that no exported name gives."""


def commands():
    found = typer.main.get_command(app).commands
    return {
        name: sorted(flag for each in command.params for flag in each.opts if flag.startswith("-"))
        for name, command in found.items()
    }


def job_keys():
    """Every dotted key, with `*` for a name that the user chooses, and `key=value` for each word that it accepts."""
    schema = Job.model_json_schema()

    def keys(table, path):
        table = schema["$defs"][table["$ref"].rpartition("/")[2]] if "$ref" in table else table
        yield from (f"{path}={word}" for word in table.get("enum", [table["const"]] if "const" in table else []))
        for name, inner in table.get("properties", {}).items():
            yield f"{path}.{name}"
            yield from keys(inner, f"{path}.{name}")
        for inner in [*table.get("anyOf", ()), table.get("items")]:
            yield from keys(inner, path) if isinstance(inner, dict) else ()
        if isinstance(table.get("additionalProperties"), dict):
            yield from keys(table["additionalProperties"], f"{path}.*")

    found = {key.lstrip(".") for key in keys(schema, "")}
    for table, kinds in {"terms": terms.KINDS, "features": features.KINDS, "general.constraints": CONSTRAINTS}.items():
        for word, kind in kinds.items():
            found |= {f"{table}.*.kind={word}", *(f"{table}.{word}.{each.name}" for each in dataclasses.fields(kind))}
    return sorted(found)


def interface():
    return {"exports": exports(), "commands": commands(), "job_keys": job_keys()}


if __name__ == "__main__":
    parts = interface()
    print("{")
    for part in ("exports", "commands"):
        lines = (f"    {json.dumps(name)}: {json.dumps(value)}" for name, value in parts[part].items())
        print(f'  "{part}": {{', ",\n".join(lines), "  },", sep="\n")
    print('  "job_keys": [', ",\n".join(f"    {json.dumps(key)}" for key in parts["job_keys"]), "  ]\n}", sep="\n")
