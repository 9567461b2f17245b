"""The methods under `by`: many groups in a few compiled calls, and the rest each on its own."""
