"""Result types, status flags, tables and plots."""
