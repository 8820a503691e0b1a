"""One description of each result's tables, plots and words, for the page, report, terminal and CSV."""
