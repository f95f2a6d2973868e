"""Write long formulas as a table of operations, and a small loop in LLVM IR that works through it.

LLVM's time grows faster than the length of a function, and reaches minutes for the longest formulas allowed. A
table costs nothing to compile. Each of its lines acts on many individuals at once, so it runs almost as fast.
"""

from collections.abc import Mapping, Sequence

from ..base.machine import UNOPTIMISED
from .codegen import ARITY, DECLARATIONS, literal, write_operation
from .elementary import SPELLED_OUT
from .graph import Node, symbol, walk

READER = "structpop_read_table"
_BATCH = 64  # individuals at a time, so that their values stay in the processor's cache
_KINDS = ("number", "shared", "row", "out", *ARITY)


def write_listing(
    formulas: Sequence[Node], shared: Mapping[Node, int], rows: Mapping[Node, int], data: range
) -> str:
    """IR for the same function as `write_kernel` gives, from formulas that are lowered already."""
    lines, numbers, slots = _list_operations(formulas, shared, rows)
    table = ", ".join(f"i32 {entry}" for line in lines for entry in line)
    given = "ptr %context, ptr %table, ptr %out, i64 %count, i64 %stride"
    return "\n".join(
        [
            f"{UNOPTIMISED}declare void @{READER}(ptr, ptr, ptr, i64, i64, ptr, i64, ptr, i64, i64, double)",
            f"@lines = private constant [{5 * len(lines)} x i32] [{table}]",
            f"@numbers = private constant [{len(numbers)} x double]",
            f"  [{', '.join(f'double {literal(number)}' for number in numbers)}]",
            f"define void @kernel({given}) {{",
            f"call void @{READER}({given}, ptr @lines, i64 {5 * len(lines)}, ptr @numbers,",
            f"  i64 {8 * slots}, i64 {data.start}, double {literal(len(data))})",
            "ret void",
            "}",
        ]
    )


def write_reader() -> str:
    """IR for the one function that works through any table. `room` is the bytes that an individual needs."""
    return "\n".join(
        [
            DECLARATIONS,
            "declare noalias ptr @malloc(i64)",
            "declare void @free(ptr)",
            f"define void @{READER}(ptr %context, ptr %table, ptr %out, i64 %count, i64 %stride,",
            "  ptr %lines, i64 %length, ptr %numbers, i64 %room, i64 %data.start, double %data.count) {",
            "entry:",
            f"%width = call i64 @llvm.smin.i64(i64 %count, i64 {_BATCH})",
            "%bytes = mul i64 %width, %room",
            "%slots = call ptr @malloc(i64 %bytes)",
            "br label %batch",
            "batch:",
            "%first = phi i64 [0, %entry], [%beyond, %finished]",
            "%left = sub i64 %count, %first",
            "%size = call i64 @llvm.smin.i64(i64 %left, i64 %width)",
            "%beyond = add i64 %first, %size",
            "%any = icmp sgt i64 %size, 0",
            "br i1 %any, label %line, label %done",
            "line:",
            "%at = phi i64 [0, %batch], [%onward, %finished.line]",
            *(text for field in range(5) for text in _read_field(field)),
            "%number = getelementptr double, ptr %numbers, i64 %f2",
            "%shared = getelementptr double, ptr %context, i64 %f2",
            "%offset.row = mul i64 %f2, %stride",
            "%offset = add i64 %offset.row, %first",
            "%row = getelementptr double, ptr %table, i64 %offset",
            "%out.row = getelementptr double, ptr %out, i64 %offset",
            "switch i64 %f0, label %finished.line [",
            *(f"i64 {kind}, label %k{kind}" for kind in range(len(_KINDS))),
            "]",
            *(text for kind in range(len(_KINDS)) for text in _write_loop(kind)),
            "finished.line:",
            "%onward = add i64 %at, 5",
            "%more = icmp slt i64 %onward, %length",
            "br i1 %more, label %line, label %finished",
            "finished:",
            "br label %batch",
            "done:",
            "call void @free(ptr %slots)",
            "ret void",
            "}",
            "!0 = distinct !{}",
            '!1 = !{!"llvm.loop.parallel_accesses", !0}',
            '!2 = !{!"llvm.loop.interleave.count", i32 1}',
            '!3 = !{!"llvm.loop.unroll.disable"}',
            *(f"!{4 + kind} = distinct !{{!{4 + kind}, !1, !2, !3}}" for kind in range(len(_KINDS))),
        ]
    )


def _list_operations(
    formulas: Sequence[Node], shared: Mapping[Node, int], rows: Mapping[Node, int]
) -> tuple[list[tuple[int, ...]], list[float], int]:
    """The lines (kind, target, three sources), the constants, and how many values are held at one time."""
    nodes = walk(formulas)
    last_use = {arg: node for node in nodes for arg in node.args}
    outputs: dict[Node, list[int]] = {}
    for row, formula in enumerate(formulas):
        outputs.setdefault(formula, []).append(row)
    lines: list[tuple[int, ...]] = []
    numbers, slot, slots = [0.0], dict[Node, int](), 0
    free: list[int] = []
    for node in nodes:
        if node.op == "const":
            kind, sources = "number", [len(numbers)]
            numbers.append(node.value)
        elif node.is_symbol:
            kind, sources = ("row", [rows[node]]) if node in rows else ("shared", [shared[node]])
        else:
            kind, sources = node.op, [slot[arg] for arg in node.args]
        free += [slot[arg] for arg in dict.fromkeys(node.args) if last_use[arg] is node]
        slot[node] = free.pop() if free else slots
        slots = max(slots, slot[node] + 1)
        lines.append((_KINDS.index(kind), slot[node], *sources, 0, 0)[:5])
        lines += [(_KINDS.index("out"), slot[node], row, 0, 0) for row in outputs.get(node, ())]
        if node not in last_use:
            free.append(slot[node])
    return lines, numbers, slots


def _read_field(field: int) -> list[str]:
    """One number of the line, and the slot that it may stand for."""
    name = f"%f{field}"
    return [
        f"{name}.a = add i64 %at, {field}",
        f"{name}.b = getelementptr i32, ptr %lines, i64 {name}.a",
        f"{name}.c = load i32, ptr {name}.b",
        f"{name} = zext i32 {name}.c to i64",
        f"{name}.d = mul i64 {name}, %width",
        f"%slot{field} = getelementptr double, ptr %slots, i64 {name}.d",
    ]


def _write_loop(kind: int) -> list[str]:
    """One kind of line, for each individual of the batch."""
    op, name = _KINDS[kind], f"%k{kind}"
    places = {"row": ["%row"], "out": ["%slot1"], "number": ["%number"], "shared": ["%shared"]}
    sources = places.get(op, ["%slot2", "%slot3", "%slot4"][: ARITY.get(op)])
    step = "0" if op in ("number", "shared") else f"{name}.i"
    text = [f"k{kind}:", f"{name}.i = phi i64 [0, %line], [{name}.next, {name}]"]
    values = [f"{name}.x{k}" for k in range(len(sources))]
    for value, source in zip(values, sources, strict=True):
        text.append(f"{value}.p = getelementptr double, ptr {source}, i64 {step}")
        text.append(f"{value} = load double, ptr {value}.p, !llvm.access.group !0")
    result = values[0] if op in places else f"{name}.y"
    return [
        *text,
        *([] if op in places else _write_arithmetic(result, op, values)),
        f"{name}.to = getelementptr double, ptr {'%out.row' if op == 'out' else '%slot1'}, i64 {name}.i",
        f"store double {result}, ptr {name}.to, !llvm.access.group !0",
        f"{name}.next = add nuw nsw i64 {name}.i, 1",
        f"{name}.more = icmp slt i64 {name}.next, %size",
        f"br i1 {name}.more, label {name}, label %finished.line, !llvm.loop !{4 + kind}",
    ]


def _write_arithmetic(result: str, op: str, values: list[str]) -> list[str]:
    """An elementary function is spelled out, so that its loop is vectorised like the others."""
    data = "%data.start", "%data.count"
    if op not in SPELLED_OUT:
        return write_operation(result, op, values, data)
    names, text = {symbol("argument", k): value for k, value in enumerate(values)}, []
    formula = SPELLED_OUT[op](*names)
    for index, node in enumerate(walk([formula])):
        if node.op == "const":
            names[node] = literal(node.value)
        elif node.args:
            names[node] = result if node is formula else f"{result}{index}"
            text += write_operation(names[node], node.op, [names[arg] for arg in node.args], data)
    return text
