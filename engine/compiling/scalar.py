"""The earlier name of `kernel`, until its last user is gone."""

from driftline.engine.compiling.kernels import kernel

scalar_kernel = kernel
