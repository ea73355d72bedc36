"""Forecasting an observation: what the analysis of real data would say of the expected counts.

`telescope` gives the counts that a `source` is expected to leave in some time. `times` and
`sensitivity` draw conclusions from these counts, and `forecast` gathers all.
"""
