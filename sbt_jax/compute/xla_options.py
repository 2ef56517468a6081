"""The options under which XLA compiles our programs for a CPU. They apply to ours alone."""

from functools import cache
from typing import Any

import jax

# Our programs are many small operations, and we use the cores by running several at once. These
# options keep each on one thread, in plain loops. None of them changes a result.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # gone in JAX 0.12
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,  # as quick to run as 3, and much quicker to compile
}


# Without LLVM's optimiser, a program compiles about five times quicker and runs up to five times
# slower. Sharing so little work between threads would cost more than it saves.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_IN_ONE_PIECE = {"xla_cpu_parallel_codegen_split_count": 1}


def accepted_options(*, optimise: bool = True, single_kernel: bool = False) -> dict[str, Any]:
    """Those that this release of XLA knows."""
    wanted = CPU_OPTIONS | ({} if optimise else _UNOPTIMISED)
    options = tuple((wanted | (_IN_ONE_PIECE if single_kernel or not optimise else {})).items())
    return dict(options if _are_accepted(options) else [o for o in options if _are_accepted((o,))])


@cache
def _are_accepted(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: None).lower().compile(compiler_options=dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
