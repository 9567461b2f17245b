"""The metrics of models: for each, the features of a row and a formula of their summaries."""
