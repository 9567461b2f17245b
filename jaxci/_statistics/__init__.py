"""What the user gave: a built-in, a declared form, an equation or a plain function."""
