"""One description of a result's words, tables and plots, for the page, the report, the terminal and CSV.

It follows the `Presentation` that each kind of experiment registers, and knows no kind by name.
"""
