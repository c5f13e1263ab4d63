"""The accuracy matrix: every stationary statistic, on one corpus, against independent oracles.

A cell's name is ``family_case-input-method-column-current-grid``, so any part selects it:

    pytest tests/accuracy -k "clock and scgf"
    pytest tests/accuracy -m long -k "shuttle and liouvillian"
"""
