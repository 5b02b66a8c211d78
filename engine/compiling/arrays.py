"""Named arrays that a kernel reaches through one address.

Handing Numba twenty arrays takes tens of microseconds a call, and seconds to compile for each function that takes them.
"""

from typing import Any, ClassVar

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from driftline.engine.compiling import pointers
from driftline.engine.compiling.fingerprint import digest
from driftline.engine.compiling.kernels import renamed

_ENTRY = 3  # an array's address, rows and columns


class _Column:
    """It has no __get__, so reading the attribute finds the array itself in the instance."""

    def __init__(self, dtype: Any, dimensions: int) -> None:
        self.dtype, self.dimensions, self.name, self.at = np.dtype(dtype), dimensions, "", 0

    def __set__(self, arrays: "Arrays", value: Any) -> None:
        array = vars(arrays)[self.name] = np.ascontiguousarray(value, self.dtype)
        if array.ndim != self.dimensions:
            raise ValueError(f"{self.name} must have {self.dimensions} dimensions.")
        header, at = arrays._entries, self.at
        header[at], header[at + 1], header[at + 2] = pointers.data_address(array), len(array), array.shape[-1]


def column(dtype: Any, dimensions: int = 1) -> Any:
    return _Column(dtype, dimensions)


class Arrays:
    """Subclass it with `column` attributes. In a kernel, `arrays_at(address, Subclass.numba_type)` has the same."""

    numba_type: ClassVar[Any]
    columns: ClassVar[dict[str, _Column]]

    def __init_subclass__(cls) -> None:
        cls.columns = {name: each for name, each in vars(cls).items() if isinstance(each, _Column)}
        for number, (name, each) in enumerate(cls.columns.items()):
            each.name, each.at = name, _ENTRY * number
        # Kernels are cached by the names of their types, so the name covers the layout.
        layout = digest(*((each.name, each.dtype, each.dimensions) for each in cls.columns.values()))
        cls.numba_type = ArraysType(f"{cls.__name__}_{layout}")
        for each in cls.columns.values():
            _add_attribute(cls.numba_type, each)

    def __init__(self) -> None:
        """Every array starts empty."""
        header = np.zeros(_ENTRY * len(self.columns), np.int64)
        self._entries, self.address = header.data, header.ctypes.data
        for name, each in self.columns.items():
            setattr(self, name, np.zeros((0,) * each.dimensions, each.dtype))


class ArraysType(types.Type):
    pass


extending.register_model(ArraysType)(extending.models.OpaqueModel)


def _add_attribute(owner: Any, column: _Column) -> None:
    array_type = types.Array(numba.from_dtype(column.dtype), column.dimensions, "C")

    @pointers.intrinsic
    def from_header(typing_context: Any, arrays: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            integer = ir.IntType(64)
            header = builder.bitcast(arguments[0], integer.as_pointer())
            places = range(column.at, column.at + 1 + column.dimensions)
            entry = [builder.load(builder.gep(header, [integer(place)])) for place in places]
            for each in entry:  # Only Python changes the header, between calls, so it need not be read again.
                each.set_metadata("invariant.load", builder.module.add_metadata([]))
            return pointers.array_at(context, builder, array_type, *entry)

        return array_type(arrays), generate

    def read(arrays: Any) -> Any:
        return from_header(arrays)

    @extending.overload_attribute(owner, column.name, jit_options={"forceinline": True}, strict=False)  # type: ignore[call-arg]
    def attribute(arrays: Any) -> Any:
        return renamed(read, f"{column.name}_of_{owner.name}")


@pointers.intrinsic
def arrays_at(typing_context: Any, address: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return kind.instance_type(types.int64, kind), generate
