"""A live HFSS design, through pyaedt."""
