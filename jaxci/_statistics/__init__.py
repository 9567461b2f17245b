"""The forms of a statistic, and what each can do."""
