"""Translate the PTX that Triton compiles into C. A block's threads go in step from one branch to the next."""

import re
from collections import Counter
from typing import NamedTuple

ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^", "div": "/", "rem": "%"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"rmi": "floor", "rpi": "ceil", "rzi": "trunc", "rni": "rint"}
SPECIAL = {"%tid.x": "t", "%laneid": "(t % 32)", "%ctaid.x": "program", "global_smem": "0"}
TOGETHER = ("bra", "bar", "barrier", "shfl", "redux", "mma", "ldmatrix", "stmatrix", "ret")
"""All threads make one of these instructions before any makes the next."""


class Instruction(NamedTuple):
    """`@guard name.modifiers operands`. A label has the name "label"."""

    guard: str | None
    name: str
    modifiers: list[str]
    operands: list[str]


def parse(ptx: str) -> list[Instruction]:
    body = ptx[ptx.index("{", ptx.index("ntid")) : ptx.index("$L__func_end0")]
    body = re.sub(r"//.*|\.loc.*|\.pragma.*|\.reg [^;]*;|\$L__(tmp|func_begin)\d+:", "", body)
    found = []
    for text in re.sub(r"(\$L__\w+):", r"label \1;", body).split(";"):
        if line := text.strip().lstrip("{}\n\t "):
            guard, word, rest = re.match(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", line, re.S).groups()
            name, *modifiers = word.split(".")
            operands = [each.strip() for each in re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s][^,]*", rest)]
            found.append(Instruction(guard, name, modifiers, operands))
    return found


def members(operand: str) -> list[str]:
    return operand.strip("{} ").replace(" ", "").split(",")


class Translation:
    """Its `source` defines `block` for emulator.h, which counts the visits of each of its `labels`."""

    def __init__(self, ptx: str) -> None:
        self.threads = int(re.search(r"\.(?:reqntid|maxntid) (\d+)", ptx)[1])
        self.instructions, self.labels, self.sites = parse(ptx), [], 0
        runs: list[list[Instruction]] = [[]]
        for each in self.instructions:
            runs += [[each], []] if each.name in (*TOGETHER, "label") else []
            runs[-1] += [each] * (each.name not in (*TOGETHER, "label"))
        names = [set(re.findall(r"%\w+", str(run))) for run in runs]
        lasting = {name for name, count in Counter(n for own in names for n in own).items() if count > 1}
        lasting |= {name for run in runs for name in self._read_before_written(run)}
        self.kept = {name: number for number, name in enumerate(sorted(lasting))}
        code = "\n".join(self._run(run, own) for run, own in zip(runs, names, strict=True) if run)
        self.source = (
            f"#define THREADS {self.threads}\n#define REGISTERS {len(self.kept) + 1}\n"
            f'#include "emulator.h"\nstatic void block(const u64 *parameters, u32 program) {{\n{code}\n}}\n'
        )

    @staticmethod
    def _read_before_written(run: list[Instruction]) -> set[str]:
        written, early = set(), set()
        for each in run:
            writes = each.name not in ("st", "red", *TOGETHER)
            early |= set(re.findall(r"%\w+", f"{each.guard} {each.operands[writes:]}")) - written
            targets = set(re.findall(r"%\w+", each.operands[0])) if writes else set()
            early |= targets - written if each.guard else set()
            written |= targets
        return early

    def _run(self, run: list[Instruction], names: set[str]) -> str:
        if (first := run[0]).name in (*TOGETHER, "label"):
            return self._together(first)
        locals_ = "".join(f"Register {name[1:]};" for name in sorted(names - self.kept.keys()))
        lines = "\n".join(f"{self._guard(each)}{{ {self._alone(each)} }}" for each in run)
        return f"EACH_THREAD {{ {locals_}\n{lines} }}"

    def value(self, operand: str, kind: str = "u64", lane: str = "t") -> str:
        kind = "u32" if kind == "pred" else kind.replace("b", "u")
        if operand in SPECIAL:
            return SPECIAL[operand]
        if "_param_" in operand:
            return operand.rpartition("_")[2]
        if operand[0] == "!":
            return f"!{self.value(operand[1:], kind)}"
        if re.match(r"0[fd][0-9A-F]{8}", operand):
            return f"((Register){{.u64 = 0x{operand[2:]}ULL}}).{kind}"
        if re.match(r"-?\d", operand):
            return f"(({kind}){operand.rstrip('U')}ULL)"
        return f"R[{self.kept[operand]}][{lane}].{kind}" if operand in self.kept else f"{operand[1:]}.{kind}"

    def _guard(self, each: Instruction) -> str:
        return f"if ({self.value(each.guard, 'pred')}) " if each.guard else ""

    def _together(self, each: Instruction) -> str:
        name, modifiers, operands, value = each.name, each.modifiers, each.operands, self.value
        if name == "label":
            self.labels.append(operands[0])
            return f"{operands[0][1:]}: visits[{len(self.labels) - 1}]++;"
        if name == "bra":
            count = f"int n = 0; EACH_THREAD {self._guard(each)}n++; faults[DIVERGENT] += n % THREADS != 0;"
            return f"{{ {count} if (n) goto {operands[0][1:]}; }}"
        if name in ("bar", "barrier", "ret"):
            return "return;" if name == "ret" else ";" if "warp" in modifiers else "epoch++;"
        if name == "stmatrix":
            cells = self._matrix_cells(each, operands[0], sources := members(operands[1]))
            stores = (
                f"{{ s32 r = {value(source, 's32')}; *(s32 *)shared({cell}, 4, t, &r) = r; }}"
                for cell, source in zip(cells, sources, strict=True)
            )
            return f"EACH_THREAD {self._guard(each)}{{ {''.join(stores)} }}"
        targets, kind = members(operands[0]), "f64" if name == "mma" else "s32"
        if name == "shfl":
            lane = value(operands[2], "u32")
            source = {"bfly": f"t ^ {lane}", "idx": f"(t & ~31) | ({lane} & 31)"}[modifiers[1]]
            made = [f"r = {value(operands[1], kind, source)};"]
        elif name == "redux":
            other, better = value(operands[1], kind, "l"), {"max": ">", "min": "<"}[modifiers[1]]
            best = f"for (int l = t & ~31; l <= (t | 31); l++) if ({other} {better} r) r = {other};"
            made = [f"r = {value(operands[1], kind)}; {best}"]
        elif name == "ldmatrix":
            cells = self._matrix_cells(each, operands[1], targets)
            made = [f"r = *(s32 *)shared({cell}, 4, t, 0);" for cell in cells]
        else:
            made = self._product(each)
        gather = "".join(f"{{ {kind} r; {code} passed[{n}][t].{kind} = r; }}" for n, code in enumerate(made))
        store = "".join(f"{value(target, kind)} = passed[{n}][t].{kind};" for n, target in enumerate(targets))
        return f"EACH_THREAD {self._guard(each)}{{ {gather} }} EACH_THREAD {self._guard(each)}{{ {store} }}"

    def _matrix_cells(self, each: Instruction, address: str, registers: list[str]) -> list[str]:
        """Return where a thread's word of each 8 × 8 matrix lies in shared memory.

        Lane 8n + i points to row i of matrix n, and four lanes share each row.
        """
        assert "m8n8" in each.modifiers and "trans" not in each.modifiers
        lanes = (f"(t & ~31) + {8 * n} + t % 32 / 4" for n in range(len(registers)))
        return [f"{self._address(address, 'u32', lane)} + t % 4 * 4" for lane in lanes]

    def _product(self, each: Instruction) -> list[str]:
        """Make D = A B + C in float64. Lane 4i + k has A[i, k], B[k, i], C[i, 2k] and C[i, 2k + 1].

        That is the shape m8n8k4. In m16n8k16, a lane's further registers lie 8 rows or 4 columns of A on.
        """
        assert each.modifiers[-1] == "f64"
        _, a, b, c = map(members, each.operands)
        halves, made = len(c) // 2, []
        for n, start in enumerate(c):
            terms = [
                f"{self.value(a[halves * j + n // 2], 'f64', '(t & ~3) + k')} * "
                + self.value(right, "f64", f"(t & ~31) + (t % 4 * 2 + {n % 2}) * 4 + k")
                for j, right in enumerate(b)
            ]
            made.append(
                f"r = {self.value(start, 'f64')}; for (int k = 0; k < 4; k++) r += {' + '.join(terms)};"
            )
        return made

    def _address(self, operand: str, kind: str, lane: str = "t") -> str:
        base, *offset = (part.strip() for part in operand.strip("[] ").split("+"))
        return " + ".join([self.value(base, kind, lane), *offset])

    def _memory(self, each: Instruction) -> str:
        name, kind, reads = each.name, each.modifiers[-1].replace("b", "u"), each.name in ("ld", "atom")
        place, size = each.operands[reads], int(kind[1:]) // 8
        if each.modifiers[0].startswith("param"):
            parameter = f"((Register){{.u64 = parameters[{self._address(place, 'u32')}]}}).{kind}"
            return f"{self.value(each.operands[0], kind if kind[0] == 'f' else 's64')} = {parameter};"
        values, code = members(each.operands[0 if name == "ld" else -1]), ""
        if each.modifiers[0].startswith("shared"):
            at = f"u32 at = {self._address(place, 'u32')};"
        else:
            self.sites += 1
            mark = {"ld": 1, "st": 2}.get(name, 3)
            address = self._address(place, "u64")
            at = f"char *at = global({address}, {size * len(values)}, {mark}, {self.sites}, t);"
        for n, operand in enumerate(values):
            if operand == "_":
                continue
            given, cell = f"({kind}){self.value(operand, kind)}", f"at + {n * size}"
            if each.modifiers[0].startswith("shared"):
                cell = f"shared({cell}, {size}, t, {f'&({kind}){{{given}}}' if name == 'st' else 0})"
            cell = f"*({kind} *)({cell})"
            if name == "ld":
                code += f"{self.value(operand, kind if kind[0] == 'f' else 's64')} = {cell};"
            else:
                assert name == "st" or "add" in each.modifiers
                code += (
                    f"{cell} {'=' if name == 'st' else '+='} {given};"  # no kernel uses an atomic's result
                )
        return at + code

    def _alone(self, each: Instruction) -> str:
        name, modifiers, operands, value = each.name, each.modifiers, each.operands, self.value
        if name in ("ld", "st", "atom", "red"):
            return self._memory(each)
        kind = modifiers[-1]
        if name == "mov" and "{" in str(operands):
            half = int(kind[1:]) // 2
            if "{" in operands[0]:
                parts = [(n, part) for n, part in enumerate(members(operands[0])) if part != "_"]
                return "".join(
                    f"{value(p, f'u{half}')} = {value(operands[1], kind)} >> {half * n};" for n, p in parts
                )
            low, high = (value(part, f"u{half}") for part in members(operands[1]))
            return f"{value(operands[0], kind)} = {low} | (u64){high} << {half};"
        target, (x, y, z) = kind, [*(value(operand, kind) for operand in operands[1:4]), "", ""][:3]
        real, f = kind[0] == "f", "f" * (kind == "f32")
        if "wide" in modifiers:
            target = kind[0] + str(2 * int(kind[1:]))
            result = f"({target}){x} * {y}" + (f" + {value(operands[3], target)}" if name == "mad" else "")
        elif "hi" in modifiers and name == "mul":
            result = f"({'unsigned' * (kind[0] == 'u')} __int128){x} * {y} >> {kind[1:]}"
        elif name in ("div", "rem") and not real:
            result = f"{y} ? {x} {ARITHMETIC[name]} {y} : -1"
        elif name in ARITHMETIC:
            result = f"{x} {ARITHMETIC[name]} {y}"
        elif name in ("min", "max"):
            result = f"{x} {'<' if name == 'min' else '>'} {y} || {y} != {y} ? {x} : {y}"
        elif name in ("shl", "shr"):
            result = f"{x} {'<<' if name == 'shl' else '>>'} {value(operands[2], 'u32')}"
        elif name == "bfe":
            first, length, bits = value(operands[2], "u32"), value(operands[3], "u32"), kind[1:]
            result = f"({kind})({x} << ({bits} - {first} - {length})) >> ({bits} - {length})"
        elif name == "selp":
            result = f"{value(operands[3], 'pred')} ? {x} : {y}"
        elif name == "setp":
            assert len(operands) == 3
            target, test, unordered = "pred", modifiers[0], f"({x} != {x} || {y} != {y})"
            result = {"nan": unordered, "num": f"!{unordered}"}.get(
                test
            ) or f"{x} {COMPARISONS[test[:2]]} {y}"
            if real and test[:2] in COMPARISONS:
                result += f" || {unordered}" if test.endswith("u") else f" && !{unordered}"
        elif name == "cvt":
            target, result = modifiers[-2], f"{ROUNDINGS.get(modifiers[0], '')}({x})"
            if real and target[0] != "f":
                result = f"saturated({result}, 0x1p{int(target[1:]) - (target[0] == 's')})"
        else:
            result = {
                "mov": f"!!{x}" if kind == "pred" else x,
                "cvta": x,
                "mad": f"{x} * {y} + {z}",
                "fma": f"fma{f}({x}, {y}, {z})",
                "abs": f"fabs{f}({x})" if real else f"{x} < 0 ? -{x} : {x}",
                "copysign": f"copysign{f}({y}, {x})",
                "sqrt": f"sqrt{f}({x})",
                "rsqrt": f"1 / sqrt{f}({x})",
                "rcp": f"1 / {x}",
                "neg": f"-{x}",
                "not": f"!{x}" if kind == "pred" else f"~{x}",
            }[name]
        return f"{value(operands[0], target)} = {result};"
