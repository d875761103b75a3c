"""A tracer that turns a Python function into a CUDA C kernel.

The function is called once, with symbols in place of its arguments. Each operation on a symbol writes one line of C,
so Python's own loops are unrolled and its lists end up in registers. `Code.loop` and `Code.when` stay in the C.
"""

from __future__ import annotations

import contextlib
import inspect
import itertools
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

PRELUDE = """\
#ifndef AT
#define AT(array, start, index) (array + start)[index]
#endif
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)
extern __shared__ __align__(16) double shared[];
"""
"""The tests define AT to check each index."""


def _operator(symbol: str, is_test: bool = False, is_reflected: bool = False) -> Callable[[Value, Any], Value]:
    def apply(value: Value, other: Any) -> Value:
        left, right = (other, value) if is_reflected else (value, other)
        return value.code.let("bool" if is_test else _kind_of(left, right), f"{left} {symbol} {right}")

    return apply


def _kind_of(*operands: Any) -> str:
    is_real = any(isinstance(own, float) or getattr(own, "kind", "") == "double" for own in operands)
    return "double" if is_real else "int"


@dataclass(frozen=True, eq=False)
class Value:
    """A C variable of the `kind` "double", "int" or "bool". Integers that are divided must not be negative."""

    code: Code
    kind: str
    name: str

    def __str__(self) -> str:
        return self.name

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet. Use `Code.when` or `Code.choose`.")

    __add__, __radd__ = _operator("+"), _operator("+", is_reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", is_reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", is_reflected=True)
    __floordiv__, __mod__ = _operator("/"), _operator("%")
    __lt__, __le__ = _operator("<", is_test=True), _operator("<=", is_test=True)
    __gt__, __ge__ = _operator(">", is_test=True), _operator(">=", is_test=True)
    __and__, equals = _operator("&&", is_test=True), _operator("==", is_test=True)


@dataclass(frozen=True, eq=False)
class Array:
    """A flat array, seen from the entry `start` on. Its subclasses annotate a kernel's parameters."""

    code: Code
    name: str
    start: Any = 0
    kind: typing.ClassVar[str] = "double"
    is_written: typing.ClassVar[bool] = False

    def __getitem__(self, index: Any) -> Value:
        return self.code.let(self.kind, self._entry(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        self.code.write(f"{self._entry(index)} = {value};")

    def where(self, condition: Any, index: Any) -> Value:
        """An entry if the condition holds. Otherwise it is not read, and counts as zero."""
        return self.code.let(self.kind, f"{condition} ? {self._entry(index)} : 0")

    def afresh(self, index: Any) -> Value:
        """An entry that is read again at each use. The compiler would otherwise hold it, and run out of registers."""
        return self.code.let(self.kind, f"*(volatile {self.kind}*)&{self._entry(index)}")

    def row(self, number: Any, length: Any = 1) -> typing.Self:
        """The array from one of its rows on. Only this offset may exceed 32 bits."""
        kind = "int" if self.name == "shared" else "long long"
        return type(self)(self.code, self.name, self.code.let(kind, f"{self.start} + ({kind}){number} * {length}"))

    def _entry(self, index: Any) -> str:
        return f"AT({self.name}, {self.start}, {index})"


class Integers(Array):
    kind = "int"


class Output(Array):
    is_written = True


class Code:
    """The body of a kernel as it is being written. `shared` is the memory of its block of threads."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._numbers = itertools.count()
        self.block, self.thread = self.let("int", "blockIdx.x"), self.let("int", "threadIdx.x")
        self.shared = Output(self, "shared")

    def write(self, line: str) -> None:
        self.lines.append(line)

    def let(self, kind: str, expression: Any) -> Value:
        value = Value(self, kind, f"v{next(self._numbers)}")
        self.write(f"{kind} {value} = {expression};")
        return value

    def assign(self, variable: Value, value: Any) -> None:
        self.write(f"{variable} = {value};")

    def call(self, function: str, *operands: Any) -> Value:
        return self.let(_kind_of(*operands), f"{function}({', '.join(map(str, operands))})")

    def choose(self, condition: Value, if_true: Any, if_false: Any) -> Value:
        return self.let(_kind_of(if_true, if_false), f"{condition} ? {if_true} : {if_false}")

    def inverse(self, pivot: Value, floor: Value) -> Value:
        """1 / pivot, or NaN for a pivot at or below the floor."""
        return self.let("double", f"({pivot} > {floor} ? 1.0 : NOT_A_NUMBER) / {pivot}")

    def forget_reads(self) -> None:
        """Have what follows read memory again. The compiler would otherwise hold all that it has read, and spill it."""
        self.write('asm volatile("" ::: "memory");')

    def barrier(self) -> None:
        """All threads of the block must reach it. They then see what the others wrote to `shared`."""
        self.write("__syncthreads();")

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        self.write(f"if ({condition}) {{")
        yield
        self.write("}")

    def stop_if(self, condition: Value) -> None:
        self.write(f"if ({condition}) return;")

    def loop(self, start: Any, stop: Any, step: int = 1, unroll: int = 1) -> Iterator[Value]:
        """A loop in the C. Python goes through its body once."""
        index = Value(self, "int", f"v{next(self._numbers)}")
        self.write(f"#pragma unroll {unroll}")
        self.write(f"for (int {index} = {start}; {index} < {stop}; {index} += {step}) {{")
        yield index
        self.write("}")


@dataclass(frozen=True)
class Kernel:
    """A traced kernel. `parameters` gives each one's C type by its name, in order."""

    name: str
    threads: int
    parameters: dict[str, str]
    source: str


def trace(function: Callable[..., None], name: str, threads: int, *constants: Any) -> Kernel:
    """Trace `function(code, *constants, **parameters)`. A parameter is an `Array` or, as a `Value`, an integer."""
    code, annotations = Code(), typing.get_type_hints(function)
    symbols: dict[str, Any] = {}
    parameters = {}
    for key in inspect.getfullargspec(function).kwonlyargs:
        kind = annotations[key]
        if kind is Value:
            symbols[key], parameters[key] = Value(code, "int", key), "int"
        else:
            symbols[key], parameters[key] = kind(code, key), f"{'' if kind.is_written else 'const '}{kind.kind}*"
    function(code, *constants, **symbols)
    listed = ", ".join(f"{kind.replace('*', '* __restrict__')} {key}" for key, kind in parameters.items())
    head = f'extern "C" __global__ void __launch_bounds__({threads}) {name}({listed}) {{'
    return Kernel(name, threads, parameters, "\n".join([PRELUDE, head, *code.lines, "}\n"]))
