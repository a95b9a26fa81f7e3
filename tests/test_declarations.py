"""What src/ copies by hand from PostgreSQL agrees with the headers of the server under test.

The C compiler is the judge. Neither a server nor a build of the extension is needed.
"""

import functools
import re
import subprocess
from pathlib import Path

import pytest
from declarations import bare, constants, declarations

from harness import ROOT, pg_config

INCLUDE = Path(pg_config("--includedir-server"))
MAJOR = int(re.findall(r"\d+", pg_config("--version"))[0])
SOURCES = {path: path.read_text() for path in sorted((ROOT / "src").rglob("*.rs"))}
DECLARED = [it for source in SOURCES.values() for it in declarations(source, MAJOR)]

# A constant that has the name of a macro in these headers is compared with that macro.
CONSTANT_HEADERS = [
    "fcntl.h",
    "access/brin.h",
    "access/detoast.h",
    "access/heaptoast.h",
    "access/htup_details.h",
    "access/nbtree.h",
    "catalog/pg_aggregate.h",
    "datatype/timestamp.h",
]

# The constants that have names of their own, and what each has to equal.
RENAMED = {
    "LEAF": ["BTP_LEAF"],
    "IGNORED": ["BTP_DELETED | BTP_META | BTP_HALF_DEAD"],
    "POSTING": ["INDEX_ALT_TID_MASK", "BT_IS_POSTING"],
    "POSTING_LEN": ["BT_OFFSET_MASK"],
    "TOAST_POINTER": ["TOAST_POINTER_SIZE"],
    "MICROSECONDS_IN_A_DAY": ["USECS_PER_DAY"],
    "EPOCH": ["(POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * USECS_PER_DAY"],
}


def cc(headers, code, *options):
    source = "".join(f"#include <{it}>\n" for it in ["postgres.h", *headers]) + code
    command = ["cc", "-D_GNU_SOURCE", "-I", INCLUDE, *options, "-x", "c", "-"]
    return subprocess.run(command, input=source, text=True, capture_output=True)


def complaints(headers, conditions):
    """What the compiler says against these constant expressions, each under its label."""
    code = "".join(f'_Static_assert({it}, "{label}");\n' for label, it in conditions)
    run = cc(headers, code, "-fsyntax-only", "-w")
    return run.returncode and (re.findall(r"error: .*", run.stderr) or run.stderr)


@functools.cache
def prototypes():
    """The header and the text of each `extern` declaration of the server's, by name."""
    found = {}
    for header in sorted(INCLUDE.rglob("*.h")):
        for text in re.findall(r"^(?:\w+ )?extern [^;{]*;", header.read_text("latin-1"), re.M):
            for name in re.findall(r"(\w+)[(;]", text):
                found.setdefault(name, (header.relative_to(INCLUDE), " ".join(text.split())))
    return found


def mismatch(declaration):
    """How the header differs from the declaration, if it does."""
    if declaration.symbol not in prototypes():
        return f"no header declares {declaration.symbol}"
    header, real = prototypes()[declaration.symbol]
    is_one_of = " || ".join(
        f"__builtin_types_compatible_p(__typeof__({declaration.symbol}), {it})"
        for it in declaration.c_types
    )
    # Some headers take these types for granted.
    headers = ["nodes/execnodes.h", "nodes/pathnodes.h", "access/brin_revmap.h", header]
    errors = complaints(headers, [("the types differ", is_one_of)])
    return f"Rust has {declaration.rust}\n{header} has {real}\n{errors[0]}" if errors else None


@pytest.mark.parametrize("declaration", DECLARED, ids=lambda it: it.symbol)
def test_a_declaration_matches_its_header(declaration):
    assert mismatch(declaration) is None


def test_the_declarations_that_are_hard_to_find_are_found():
    walker = "expression_tree_walker" + ("" if MAJOR == 15 else "_impl")
    assert {"standard_ExecutorRun", "CopyErrorData", walker} <= {it.symbol for it in DECLARED}


@pytest.mark.parametrize(
    ("rust", "is_right"),
    [
        ("fn datumCopy(value: Datum, by_value: bool, length: c_int) -> Datum;", True),
        ("fn datumCopy(value: Datum, by_value: bool, length: i16) -> Datum;", False),
        ("fn datumCopy(value: Datum, by_value: bool, length: u32) -> Datum;", False),
        ("fn datumCopy(value: Datum, by_value: bool) -> Datum;", False),
        ("fn datumCopy(value: Datum, by_value: bool, length: c_int);", False),
        ("fn errcode(code: c_int, more: c_int) -> c_int;", False),
        ("fn errcode(code: c_int, #[cfg(test)] more: c_int) -> c_int;", True),
        ("fn errhint(format: *const c_char) -> c_int;", False),
        ("fn ReThrowError(error: *const ErrorData) -> !;", False),
        ("fn ReThrowError(error: *mut Node) -> !;", False),
        ("fn no_such_function();", False),
        ("static mut work_mem: c_int;", True),
        ("static mut work_mem: i64;", False),
    ],
)
def test_only_a_right_declaration_passes(rust, is_right):
    (declaration,) = declarations(f'unsafe extern "C-unwind" {{ {rust} }}', MAJOR)
    assert (mismatch(declaration) is None) == is_right


def test_constants_match_their_macros():
    macros = re.findall(r"^#define (\w+) ", cc(CONSTANT_HEADERS, "", "-E", "-dM").stdout, re.M)
    meanings = {name.upper(): [name] for name in macros} | RENAMED
    copied = [it for source in SOURCES.values() for it in constants(source) if it[0] in meanings]
    assert {*RENAMED, "SEEK_CUR", "O_RDONLY"} <= {name for name, _ in copied}
    conditions = [
        (f"{name} is not {real}", f"({value}) == ({real})")
        for name, value in copied
        for real in meanings[name]
    ]
    assert not complaints(CONSTANT_HEADERS, conditions)


def test_column_numbers_of_pg_aggregate():
    text = bare(" ".join(SOURCES.values()))
    conditions = []
    for function, columns in [
        ("functions_of", ["aggtransfn", "aggfinalfn"]),
        ("transitions_of", ["aggtransfn", "aggmtransfn"]),
    ]:
        (numbers,) = re.findall(rf"fn {function}\([^{{]*\{{[^}}]*\[(\d+), (\d+)\]", text)
        for number, column in zip(numbers, columns, strict=True):
            conditions.append((column, f"{number} == Anum_pg_aggregate_{column}"))
    assert not complaints(["catalog/pg_aggregate.h"], conditions)


def test_the_layout_of_a_btree_pages_special_space():
    text = bare(" ".join(SOURCES.values()))
    (fields,) = re.findall(r"struct \w+ \{([^}]*level: u\d+, flags: u\d+[^}]*)\}", text)
    offset, conditions = 0, []
    for name, bits in re.findall(r"(\w+): u(\d+)", fields):
        # A field follows the one before it, unless it is read from an offset of its own.
        if read := re.search(rf"\b{name}: page\.get\(at \+ (\d+)\)", text):
            offset = int(read[1])
        real, size = "btpo_" + name.replace("previous", "prev"), int(bits) // 8
        conditions.append((real, f"offsetof(BTPageOpaqueData, {real}) == {offset}"))
        conditions.append((real, f"sizeof(((BTPageOpaque) 0)->{real}) == {size}"))
        offset += size
    assert not complaints(["access/nbtree.h"], conditions)
