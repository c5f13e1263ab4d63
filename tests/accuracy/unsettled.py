"""The cells that double-precision input cannot settle, each with the reason.

Such a cell may warn or refuse. A value that it returns is still held to its stated error.
"""

import re

_LARGE_DEVIATIONS = "(scgf|rate_function)"
# The forms whose entries are rounded sums, and those of them in which every entry mixes all rates.
_READY_MADE = r"(liouvillian|mesolver|generator\w*)"
_DENSE = r"generator_(gell_mann|hidden_\w+)"

#: A regular expression for the whole name of a cell, and the reason.
UNSETTLED = {
    rf"coherent_(9-operators-\w+-{_LARGE_DEVIATIONS}-oneway-(log|edge)"
    rf"|30-operators-\w+-{_LARGE_DEVIATIONS}-oneway-(linear|log|edge))": (
        "with n photons, θ(s) magnifies the rounding of H and c by exp(2 n (1 - 2 e^s)), which is "
        "7e7 or more on these grids"
    ),
    rf"coherent_((4|9|30)-{_READY_MADE}-auto-{_LARGE_DEVIATIONS}-oneway"
    rf"|30-liouvillian-auto-{_LARGE_DEVIATIONS}-inefficient)-\w+": (
        "with n photons seen, θ(s) magnifies the rounding of a Liouvillian by exp(4 n (1 - e^s))"
    ),
    rf"metastable_(5_gigahertz|6)-{_READY_MADE}-.*": (
        "in a hidden basis, rounding the Liouvillian's entries moves a gap of 3e-9 or less by more "
        "than 1e-8 of itself"
    ),
    rf"cold_dot_60-(rates|generator)-\w+-{_LARGE_DEVIATIONS}-net-(far|log)": (
        "each entry of W adds to a rate one e^-30 of it, which carries the reverse current"
    ),
    rf"exceptional_wait\w*-{_READY_MADE}-auto-(rate_function-\w+-edge|scgf-\w+-far)": (
        "θ(-∞) is a triple eigenvalue, which a rounded Liouvillian moves by a cube root"
    ),
    rf"(stiff_\d|shelving_1e(7|11)|lab_frame|weakly_driven)\w*-{_DENSE}-.*": (
        "a dense basis adds the slowest rates, or the smallest populations, to the largest"
    ),
    rf"(stiff_rates-{_DENSE}-auto-waiting_\w+-\w+-\w+"
    rf"|franck_condon_20-{_DENSE}-auto-rate_function-\w+-edge)": (
        "long waits and I(0) follow the slowest rate, which a dense basis adds to the fastest"
    ),
    rf"cold_(level|ladder)\w*-{_DENSE}-.*": (
        "the counts are e^-35 of the other rates or less, which a dense basis rounds away"
    ),
    rf"thermal_1-{_DENSE}-auto-\w+-bounded.*": (
        "these are zeros, and in a dense basis the terms that cancel are those of the top level"
    ),
    rf"(?!random|metastable)\w*-{_DENSE}-auto-{_LARGE_DEVIATIONS}-\w+-far": (
        "at |s| = 40 the rounding of a dense, nilpotent jump, times e^s, exceeds the generator"
    ),
    r".*-converted-.*": "the conversion subtracts rounded cumulants that can be nearly equal",
}


def reason(cell):
    return next((why for name, why in UNSETTLED.items() if re.fullmatch(name, cell.name)), None)
