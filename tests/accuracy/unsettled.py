"""The cells that double-precision input cannot settle, each with the reason.

Such a cell may warn or refuse. A value that it returns is still held to its stated error.
"""

import re

#: A regular expression for the whole name of a cell, and the reason.
UNSETTLED = {
    r".*-converted-.*": "the conversion subtracts rounded cumulants that can be nearly equal",
}


def reason(cell):
    return next((why for name, why in UNSETTLED.items() if re.fullmatch(name, cell.name)), None)
