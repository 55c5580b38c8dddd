"""How a kernel's result becomes Python objects, without running any Python code.

A signal that arrives during a kernel is handled in the first Python code after it. Numba runs such code to
find the class of an array or of a named tuple, and does not expect it to raise. Ctrl-C would then give a
`SystemError` or a crash. Like `compiler.py`, this rests on Numba's internals.
"""

from typing import Any

import numpy as np
from numba.core.pythonapi import PythonAPI
from numba.core.types.containers import BaseNamedTuple, BaseTuple


class Boxing(PythonAPI):  # type: ignore[misc]
    """Takes classes from the kernel's constants, where Numba would unpickle them at each call."""

    def from_native_value(self, kind: Any, value: Any, constants: Any = None) -> Any:
        self._constants = constants
        if not isinstance(kind, BaseNamedTuple):
            return super().from_native_value(kind, value, constants)
        fields = self.from_native_value(BaseTuple.from_types(list(kind)), value, constants)
        new, named = self._constant(tuple.__new__), self._constant(kind.instance_class)
        result = self.call_function_objargs(new, (named, fields))
        self.decref(fields)
        return result

    def serialize_object(self, thing: object) -> Any:
        return thing if thing is np.ndarray else super().serialize_object(thing)

    def unserialize(self, stored: Any) -> Any:
        return self._constant(stored) if stored is np.ndarray else super().unserialize(stored)

    def _constant(self, thing: object) -> Any:
        return self._constants.read_const(self._constants.add_const(thing))
