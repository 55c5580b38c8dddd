"""Numba's compiler, arranged so that LLVM optimises each kernel once and as a whole.

Left to itself, Numba optimises every routine and makes machine code for it, and does both again in each
caller up to the kernel, though only the kernel's copy ever runs. Nothing here changes the arithmetic.

This rests on Numba's internals, so pyproject.toml admits only the minor version that the tests have seen.
"""

import operator
from collections import Counter
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, imputils, ir, lowering, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering
from numba.core.typing import templates
from numba.cpython.builtins import do_minmax

from ldiv_polars.engine.boxing import Boxing


class _Code(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Only put variables into registers, which leaves far less code to link."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())


class _RoutineCode(_Code):
    """Code that is only ever linked into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCode(_Code):
    def _optimize_final_module(self) -> None:
        module, codegen = self._final_module, self._codegen
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # It unpacks Python's arguments, once a call.
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
            elif function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        # Numba's cheap pass inlines the helpers, and drops reference counts that cancel.
        passes, builder = codegen._module_pass_manager(opt=0, loop_vectorize=False, cost="cheap")
        passes.run(module, builder)
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        # The loops are short, so unrolling them takes long and gains nothing.
        tuning.loop_vectorization, tuning.loop_unrolling, tuning.loop_interleaving = True, False, False
        builder = llvm.create_pass_builder(codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(module, builder)


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Uses an argument that is never assigned as it stands: the caller holds it for the whole call.

    Numba would copy it to the stack, count a reference to each of its arrays, and load all of them for each
    use of one.
    """

    def init(self) -> None:
        super().init()
        self._borrowed: dict[str, Any] = {}
        self._writes = Counter(
            each.target.name for block in self.blocks.values() for each in block.find_insts(ir.Assign)
        )

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Assign) and isinstance(inst.value, ir.Arg):
            name, index = inst.target.name, inst.value.index
            if self._writes[name] == 1 and self.typeof(name) == self.fndesc.argtypes[index]:
                self._borrowed[name] = self.fnargs[index]
                return
        if not (isinstance(inst, ir.Del) and inst.value in self._borrowed):
            super().lower_inst(inst)

    def loadvar(self, name: str) -> Any:
        return self._borrowed[name] if name in self._borrowed else super().loadvar(name)

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        self.context: Any = self.context.subtarget(get_python_api=partial(Boxing, self.context))
        super().create_cpython_wrapper(release_gil)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "ldiv_native_lowering"
    lowering_class = _Lower


def _in_place(builtin: Callable[..., Any], beats: object) -> Callable[..., Any]:
    """`min` or `max` of numbers as Numba has it, but without a function compiled for each mix of types."""

    def choose(*numbers: Any) -> Any:
        return builtin(*numbers)

    class Typing(templates.AbstractTemplate):  # type: ignore[misc]
        key = choose

        def generic(self, given: Any, _: object) -> Any:
            given = [types.unliteral(each) for each in given]  # type: ignore[attr-defined]
            if len(given) > 1 and all(isinstance(each, types.Number | types.Boolean) for each in given):
                return templates.signature(self.context.unify_types(*given), *given)
            return None

    templates.infer_global(choose, types.Function(Typing))
    imputils.lower_builtin(choose, types.VarArg(types.Any))(  # type: ignore[attr-defined]
        lambda context, builder, signature, values: do_minmax(context, builder, signature.args, values, beats)
    )
    return choose


_BUILTINS = {"min": _in_place(min, operator.lt), "max": _in_place(max, operator.gt)}


class _Flags(compiler.Flags):  # type: ignore[misc]
    def values(self) -> dict[str, Any]:
        """Numba asks for these whenever it types a call, and would gather them one by one."""
        return {**_DEFAULT_FLAGS, **self._values}


_DEFAULT_FLAGS = compiler.Flags().values()


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    code: type[_Code]

    def compile_extra(self, function: FunctionType) -> Any:
        self.state.flags = _Flags(self.state.flags)
        names = _BUILTINS | function.__globals__
        return super().compile_extra(
            FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
        )

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        [pipeline] = super().define_pipelines()
        pipeline.passes = [(_Lowering if one is NativeLowering else one, why) for one, why in pipeline.passes]
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(_Compiler):
    code = _KernelCode


class RoutineCompiler(_Compiler):
    code = _RoutineCode

    def define_pipelines(self) -> Any:
        self.state.targetctx = self.state.targetctx.subtarget(get_executable=_no_entry_point)
        return super().define_pipelines()


class HelperCompiler(RoutineCompiler):
    def define_pipelines(self) -> Any:
        # Given as an option, this would pass to every callee, however long.
        self.state.flags.forceinline = True
        return super().define_pipelines()


def _no_entry_point(*_: object) -> object:
    """Numba files compiled code under a built-in function of its own. Calling this one only raises."""
    return {}.popitem
