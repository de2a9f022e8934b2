"""Reference counts without atomic instructions, which took a quarter of a kernel's time.

Numba counts atomically because threads may share an array's counter. A kernel's counters are its own: those of its
arguments are made anew for each call, it starts no thread, and it returns no array.
"""

from typing import Any

from llvmlite import binding, ir
from numba import config

NAMES = "NRT_incref", "NRT_decref"


def _define(module: Any, name: str, change: int) -> None:
    """The count is the first word of the record. Numba prunes these calls by name, so they are not inlined."""
    word, signature = ir.IntType(config.MACHINE_BITS), ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer()])
    function = ir.Function(module, signature, name)
    function.attributes.add("noinline")
    builder, (record,) = ir.IRBuilder(function.append_basic_block()), function.args
    with builder.if_then(builder.icmp_unsigned("!=", record, record.type(None))):
        place = builder.bitcast(record, word.as_pointer())
        count = builder.add(builder.load(place), word(change))
        builder.store(count, place)
        if change < 0:
            with builder.if_then(builder.icmp_unsigned("==", count, word(0))):
                builder.call(ir.Function(module, signature, "NRT_MemInfo_call_dtor"), [record])
    builder.ret_void()


def count_plainly(library: Any) -> None:
    """Replace Numba's two functions within this library alone."""
    if config.DEBUG_NRT:
        return
    module = library.create_ir_module("counting")
    for name, change in zip(NAMES, (1, -1), strict=True):
        _define(module, name, change)
    library._final_module.link_in(binding.parse_assembly(str(module)))
    for name in NAMES:
        library._final_module.get_function(name).linkage = "internal"
