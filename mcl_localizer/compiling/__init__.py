"""Private: compiles the kernels before the first scan needs them."""
