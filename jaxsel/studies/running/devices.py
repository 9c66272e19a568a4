"""The local devices that a study runs on, and how many replications each takes at once."""

import jax

from jaxsel.exceptions import OptionError, check_choice

_ROWS_PER_CPU_BATCH, _LARGEST_BATCH, _LARGEST_SAMPLING_BATCH = 250_000, 100, 5
_MEMORY_SHARE = 0.5
_LARGEST_DEVICE_BATCH = 16_384


def find_devices(kind: str | None) -> list[jax.Device]:
    """All local devices of a kind; of JAX's default kind if None."""
    if kind is None:
        return jax.local_devices()
    check_choice("device", kind, ("cpu", "gpu"))
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        raise OptionError(
            "A GPU was asked for, but JAX finds none. Install the `cuda` extra on a machine with "
            "an NVIDIA GPU, or use the CPU."
        ) from None


def cpu_batch_size(rows: int, sampling: bool) -> int:
    """Small, since a CPU gains nothing from more, and finished batches are what a run keeps."""
    largest = _LARGEST_SAMPLING_BATCH if sampling else _LARGEST_BATCH
    return max(1, min(largest, _ROWS_PER_CPU_BATCH // rows))


def device_batch_size(memory: int, bytes_each: int, wanted: int) -> int:
    """As many replications as fit in a share of a device's memory, but no more than `wanted`."""
    return max(1, min(int(_MEMORY_SHARE * memory) // bytes_each, wanted, _LARGEST_DEVICE_BATCH))
