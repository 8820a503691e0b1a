"""The instrument's end of the wire protocol, as single files for a console's own computer.

`spinstop sender --write` copies them out. They import nothing of spinstop, and the stream stand-in runs on
the Python one, which is why they lie below the drivers.
"""
