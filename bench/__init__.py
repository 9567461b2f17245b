"""The speed benchmark, `python -m bench`, and the coverage study, `python -m bench.coverage`."""
