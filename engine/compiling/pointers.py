"""Raw addresses in compiled code. What is read through them is an array of known length, so bounds can be checked.

One cached loop serves every calibrator, built in or written in Python, because it reaches them through C function
pointers. Numba cannot cache a loop that takes compiled functions as arguments.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

# Every agent is called as step(state, ticket, scores, event), with four addresses, and answers in the event.
STEP_SIGNATURE = types.void(types.int64, types.int64, types.int64, types.int64)
StepCallback = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)

FLOAT_BYTES = 8

# All of the process's memory as floats, for Python: the float at an address is item address / 8 - 1.
FLOATS: Any = ctypes.cast(FLOAT_BYTES, ctypes.POINTER(ctypes.c_double))

# Callers do not pass the first argument, which type checkers cannot know.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def data_address(array: Any) -> int:
    """`array.ctypes.data`, ten times sooner. In NumPy's C interface it is the first field after the object's head."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


@intrinsic
def call_step(typing_context: Any, function: Any, state: Any, ticket: Any, scores: Any, event: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 4)
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def address_of(typing_context: Any, thing: Any) -> Any:
    """Of a record, or of an array's first item."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_array = isinstance(thing, types.Array)
        data = context.make_array(thing)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(thing), generate


@intrinsic
def after_floats(typing_context: Any, address: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.add(arguments[0], builder.mul(arguments[1], ir.IntType(64)(FLOAT_BYTES)))

    return types.int64(types.int64, types.int64), generate


@intrinsic
def record_at(typing_context: Any, address: Any, dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return dtype.dtype(types.int64, dtype), generate


@intrinsic
def move_floats(typing_context: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(64)
        places = [builder.inttoptr(address, pointer) for address in arguments[:2]]
        move = builder.module.declare_intrinsic("llvm.memmove", [pointer, pointer, integer])
        builder.call(move, [*places, builder.mul(arguments[2], integer(FLOAT_BYTES)), ir.IntType(1)(0)])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 3), generate


def _viewer(array_type: Any, *columns: int) -> Any:
    """Makes a function of an address and a count of rows. It is like `numba.carray`, but quicker to compile."""

    def view(typing_context: Any, address: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return array_at(context, builder, array_type, *arguments, *map(ir.IntType(64), columns))

        return array_type(types.int64, types.int64), generate

    return intrinsic(view)


floats_at, places_at = _viewer(types.float64[::1]), _viewer(types.int32[::1])
pairs_at = _viewer(types.float64[:, ::1], 2)


def array_at(context: Any, builder: Any, array_type: Any, address: Any, *shape: Any) -> Any:
    """Writes the machine code that views an address as a contiguous array of one or two dimensions."""
    array = context.make_array(array_type)(context, builder)
    size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(array_type.dtype)))
    strides = [builder.mul(size, shape[1]), size] if len(shape) == 2 else [size]
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()
