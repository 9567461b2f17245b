"""The table of checks, the tests that it names, and the warning that reports what they find."""
