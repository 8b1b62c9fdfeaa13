"""Warnings of ADaM records that an analysis would as a rule leave out."""

import pandas as pd

from pylme4gm.data.adam import mixed_records


def test_the_remedy_serves_python_and_the_command_line():
    records = pd.DataFrame({"PARAMCD": ["A", "A", "B"], "DTYPE": ["", "LOCF", ""]})
    parameters, derived = mixed_records(records)
    both = "select them from the table first or, on the command line, give --where "
    assert parameters.endswith(both + """'PARAMCD == "A"'.""")
    assert derived.endswith(both + "'is.na(DTYPE)'.")
    assert mixed_records(records[:1]) == []
