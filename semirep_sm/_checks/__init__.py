"""What the data say against a summary, and what to do about it.

`review.py` lists the checks, and every summary passes through all of them. They draw on
`evidence.py`, which belongs to the fit, and on `comparison.py`.
"""
