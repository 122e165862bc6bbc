"""The parts of PyOP2's C for one integral, for the templates that rewrite its loop."""

import math
import re
from typing import Any

from .lanes import KernelArgument, declaration, in_lanes


class UnknownCode(Exception):
    """PyOP2 wrote a function in a way that we cannot parse, so its loop cannot be rewritten."""


class GeneratedLoop:
    """PyOP2's ``code``, split into the form's ``kernel`` and the loop around it.

    Attributes
    ----------
    parameters, body : str
        Those of the loop's function.
    has_range : bool
        Whether its first parameters are the range of cells.
    kernel_body : str
        The kernel's statements as they were generated.
    statements : str or None
        Those statements for all lanes, or None if they cannot be rewritten.
    substitutions : dict
        The values of the names that the templates share.
    """

    def __init__(self, code: str, kernel: Any) -> None:
        local, loop = _function(code, kernel.name), _function(code, f"wrap_{kernel.name}")
        self.parameters, self.body, self.kernel_body = loop[1], loop[2], local[2]
        self.has_range = bool(re.match(r"\w+ const start, \w+ const end, ", loop[1]))
        sizes = {argument.name: math.prod(argument.shape) for argument in kernel.code[kernel.name].args}
        declared = [(words[0], words[-1]) for words in map(str.split, local[1].split(", "))]
        output, *inputs = arguments = [KernelArgument(ctype, name, sizes[name]) for ctype, name in declared]
        statements = in_lanes(local[2], arguments) if inputs else None  # C has no empty struct.
        names = "".join(f"__auto_type {name} = inputs->{name};\n" for _, name, _ in inputs)
        self.statements = None if statements is None else names + _scalar(statements)
        rest = code.replace(local[0], "").replace(loop[0], "")
        copies = (
            f"for (int i = 0; i < {size}; i++) (({ctype} *)inputs->{name})[i * LANES + lane] = {name}[i];"
            for ctype, name, size in inputs
        )
        self.substitutions = {
            "preamble": re.sub(rf"^.*void (wrap_)?{kernel.name}\(.*;$", "", rest, flags=re.MULTILINE),
            "kernel": kernel.name,
            "kernel_parameters": local[1],
            "parameters": loop[1],
            "loop": _scalar(loop[2]),
            "output": output.name,
            "entries": output.size,
            "members": "\n".join(declaration(*argument) for argument in inputs),
            "copies": "\n".join(copies),
        }


def _function(code: str, name: str) -> re.Match[str]:
    match = re.search(rf"^(?:static )?void {name}\((.*)\)\n\{{\n((?:.*\n)*?)\}}$", code, re.MULTILINE)
    if match is None:
        raise UnknownCode(f"the generated C has no function {name}")
    return match


def _scalar(code: str) -> str:
    """Keep gcc from vectorising the generated loops, for the reason in vectorise.h."""
    return re.sub(r"\bfor \(", "SCALAR for (", code)
