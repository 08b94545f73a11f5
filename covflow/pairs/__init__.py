"""`Bins` and the counting functions, which prepare the arguments of `kernel`."""
