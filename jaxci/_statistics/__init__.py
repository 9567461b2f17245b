"""What the user gave: a built-in, a declared statistic, an equation or a plain function."""
