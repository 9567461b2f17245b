"""Pure array code: no checks, warnings or I/O."""
