"""Finds what the Rust source copies by hand from PostgreSQL's headers, and spells it in C.

This reads only as much Rust as the declarations use. Anything else in an `extern` block is an
error, so that no declaration goes unchecked.
"""

import itertools
import re
from dataclasses import dataclass

SCALARS = {
    **{f"i{bits}": f"int{bits}" for bits in [8, 16, 32, 64]},
    **{f"u{bits}": f"uint{bits}" for bits in [8, 16, 32, 64]},
    "usize": "size_t",
    "f32": "float",
    "f64": "double",
    "c_char": "char",
    "c_int": "int",
    "c_uint": "unsigned",
    "c_long": "long",
    "c_void": "void",
    "()": "void",
    "!": "void",
}

# Structs that pgrx does not bind, and that a `*mut c_void` may stand for.
OPAQUE = ["BrinRevmap", "BrinTuple"]

LEXEME = re.compile(r"""//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL)
ATTRIBUTE = re.compile(r"#\[[^\]]*\]")
VISIBILITY = r"(?:pub(?:\([^)]*\))? )?"


@dataclass
class Declaration:
    symbol: str
    # The real type has to be one of these.
    c_types: list[str]
    rust: str


def bare(source):
    """The source on one line, without comments or any literal that could hold a bracket."""

    def keep(lexeme):
        return lexeme[0] if re.fullmatch(r'"[\w-]*"', lexeme[0]) else " "

    return " ".join(LEXEME.sub(keep, source).split())


def top_level(text, start=0):
    """Each position and character outside brackets, with the brackets that close back to there."""
    depth = 0
    for at in range(start, len(text)):
        depth += (text[at] in "([{") - (text[at] in ")]}")
        if depth <= 0:
            yield at, text[at] if depth == 0 else None


def enclosed(text, opening):
    """What the bracket at `opening` holds, and the position after its partner."""
    closing, _ = next(top_level(text, opening))
    return text[opening + 1 : closing], closing + 1


def split(text, separator):
    cuts = [-1, *(at for at, found in top_level(text) if found == separator), len(text)]
    parts = (text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts))
    return [part for part in parts if part]


def holds(condition, major):
    if found := re.fullmatch(r"(not|any|all)\((.*)\)", condition):
        parts = [holds(part, major) for part in split(found[2], ",")]
        return {"not": not any(parts), "any": any(parts), "all": all(parts)}[found[1]]
    if found := re.fullmatch(r'feature = "pg(\d+)"', condition):
        return int(found[1]) == major
    if condition in ["test", "doc", "doctest"]:
        return False
    raise ValueError(f"unknown condition: {condition}")


def configured(text, major):
    """`text` with each `cfg` and `cfg_attr` applied."""
    while found := re.search(r"#\[cfg(_attr)?\(", text):
        inside, end = enclosed(text, found.end() - 1)
        condition, *attributes = split(inside, ",")
        before, after = text[: found.start()], text[end + 1 :]
        if holds(condition, major):
            text = before + "".join(f"#[{it}]" for it in attributes) + after
        elif found[1]:
            text = before + after
        else:
            # Drops an item, a statement or a parameter. The last of a list has no end of its own.
            end, last = next(it for it in top_level(after) if it[1] in [";", ",", "}", None])
            text = before + after[end + (last is not None) :]
    return text


def expanded(text):
    """`text` with each macro that declares a function from a list of arguments written out."""
    for found in reversed([*re.finditer(r"macro_rules! (\w+) \{", text)]):
        body, end = enclosed(text, found.end() - 1)
        if re.search(r'extern "[\w-]+" \{', body):
            uses = re.finditer(rf"\b{found[1]}!\(", text)
            arguments = [enclosed(text, use.end() - 1)[0] for use in uses]
            if not arguments:
                raise ValueError(f"{found[1]}! is not used in the file that defines it")
            copies = [re.sub(r"\$\(\$\w+: \$\w+\),\*", it, body) for it in arguments]
            text = text[: found.start()] + " ".join(copies) + text[end:]
    return text


def c_types(rust, aliases, is_parameter=False):
    """The C types that a Rust type may stand for."""
    rust = re.sub(r"^Option<(.*)>$", r"\1", rust.strip())
    if found := re.fullmatch(r"\*(mut|const) (.*)", rust):
        targets = c_types(found[2], aliases)
        targets += OPAQUE if targets == ["void"] else []
        # C may promise not to write where Rust would let it, but not the other way round.
        qualifiers = ["const"] if found[1] == "const" else ["", "const"] if is_parameter else [""]
        return [f"{target} {qualifier} *" for target in targets for qualifier in qualifiers]
    if found := re.match(r'(?:unsafe )?extern "[\w-]+" fn(?=\()', rust):
        return [f"{it} *" for it in function_types(rust[found.end() :], aliases)]
    name = rust.removesuffix("::Type").split("::")[-1]
    if name in aliases:
        return c_types(aliases[name], aliases, is_parameter)
    return [SCALARS.get(name, name)]


def function_types(signature, aliases):
    """The same for `(parameters) -> result`."""
    inside, end = enclosed(signature, 0)
    results = c_types(signature[end:].strip().removeprefix("->") or "()", aliases)
    parameters = [
        c_types(re.sub(r"^\w+: ", "", it), aliases, is_parameter=True) for it in split(inside, ",")
    ]
    return [
        f"__typeof__({result} ({', '.join(chosen) or 'void'}))"
        for result, *chosen in itertools.product(results, *parameters)
    ]


def declarations(source, major):
    """Everything in the `extern` blocks of one file, as PostgreSQL `major` compiles it."""
    text = bare(source)
    if not re.search(r'extern (?:"[\w-]+" )?\{', text):
        return
    text = expanded(configured(text, major))
    aliases = dict(re.findall(r"\btype (\w+) = ([^;]*);", text))
    for block in re.finditer(r'extern (?:"[\w-]+" )?\{', text):
        for item in split(enclosed(text, block.end() - 1)[0], ";"):
            rust = " ".join(ATTRIBUTE.sub("", item).split())
            start = VISIBILITY + "(?:safe |unsafe )?"
            if found := re.fullmatch(start + r"fn (\w+)(\(.*)", rust):
                types = function_types(found[2], aliases)
            elif found := re.fullmatch(start + r"static (?:mut )?(\w+): (.*)", rust):
                types = c_types(found[2], aliases)
            else:
                raise ValueError(f"unknown declaration: {item}")
            renamed = re.search(r'link_name = "(\w+)"', item) or found
            # The linker's --wrap gives the original function this prefix.
            yield Declaration(renamed[1].removeprefix("__real_"), types, rust)


def constants(source):
    """The name and value of each constant that is made of integers alone, and so is C as well."""
    for name, value in re.findall(r"\bconst (\w+): [\w:]+ = ([^;]*);", bare(source)):
        if re.fullmatch(r"(?:0x[\da-fA-F_]+\b|\d[\d_]*\b|[-+*|<() ])+", value):
            yield name, value.replace("_", "")
