from torch import Tensor

def run(
    instruction_set: str,
    kernel: str,
    dtype: str,
    threads: int,
    interruptible: bool,
    arguments: dict[str, Tensor | float | None],
    /,
) -> str: ...
def instruction_sets() -> str: ...
def uses_openmp() -> bool: ...
