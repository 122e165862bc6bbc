"""Rewrites the C of a form's kernel so that it computes several cells at once, one in each SIMD lane.

Compilers vectorise a kernel's own loops, which at low degrees are too short to gain. Since no cell's control
flow depends on its values, each statement can be done for all lanes before the next.
"""

import math
import re
from typing import NamedTuple

#: With more variables than this, the lanes no longer fit in the cache, and the kernel's own loops are long.
MAX_VARIABLES = 4096

_DECLARATION = re.compile(r"(\w+) (\w+)(?:\[([\d *]+)\])?;")
_TABLE = re.compile(r"^\s*(?:static )?\w+ (?:const )?\w+(?:\[[\d *]*\])? = \{[^;]*\};$", re.MULTILINE)
_STRUCTURE = re.compile(r"[{}]?|for \(int32_t (\w+) = \d+; \1 <= \d+; \+\+\1\)|int32_t const \w+ = \d+;")
_ASSIGNMENT = re.compile(r"(\w+(?:\[[^=]*\])?) = ([^;]*);")
_LOGGING = re.compile(r"PetscLogEvent\w+\(.*")
_NAME = re.compile(r"\b[A-Za-z_]\w*")


class KernelArgument(NamedTuple):
    """One of a kernel's arrays."""

    ctype: str
    name: str
    size: int


def declaration(ctype: str, name: str, size: int | None) -> str:
    """Declare a variable, or an array of them, with lanes."""
    shape = "" if size is None else f"[{size}]"
    return f"Lanes {name}{shape};" if ctype == "double" else f"{ctype} {name}{shape}[LANES];"


def in_lanes(body: str, arguments: list[KernelArgument]) -> str | None:
    """Return the kernel's statements for all lanes, or None if it is too large or has unknown constructs."""
    types = {argument.name: argument.ctype for argument in arguments}
    arrays, variables = set(types), sum(argument.size for argument in arguments)
    lines = [f"static {table.strip().removeprefix('static ')}" for table in _TABLE.findall(body)]
    for line in map(str.strip, _TABLE.sub("", body).splitlines()):
        if _STRUCTURE.fullmatch(line):
            lines.append(line)
        elif match := _DECLARATION.fullmatch(line):
            ctype, name, shape = match.groups()
            size = math.prod(map(int, shape.split("*"))) if shape else None
            types[name], variables = ctype, variables + (size or 1)
            arrays.update([name] if shape else [])
            lines.append(declaration(ctype, name, size))
        elif (match := _ASSIGNMENT.fullmatch(line)) and match[1].partition("[")[0] in types:
            plain = all(types.get(name, "double") == "double" for name in _NAME.findall(line))
            if plain and not re.search(r"\w\(|[?<>!&|%]|==|\((double|u?int\w*)\)", line):
                lines.append(f"{match[1]} = (Lanes){{0}} + ({match[2]});")
            else:  # Functions, conditions and lookups, which the compiler vectorises if it can.
                lines.append(f"EACH_LANE {_one_lane(line, set(types), arrays)}")
        elif not _LOGGING.fullmatch(line):
            return None
    return "\n".join(lines) if variables <= MAX_VARIABLES else None


def _one_lane(statement: str, variables: set[str], arrays: set[str]) -> str:
    """Put ``[lane]`` after each variable, and after the index of each array."""
    result, open_brackets, previous = "", [], ""
    for token in re.findall(r"[\w.]+|.", statement):
        result += token
        if token == "[":
            open_brackets.append(previous in arrays)
        elif open_brackets.pop() if token == "]" else token in variables and token not in arrays:
            result += "[lane]"
        previous = token
    return result
