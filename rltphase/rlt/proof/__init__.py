"""A search that writes down why each box was discarded, in the form that ``rlt.checker`` reads."""
