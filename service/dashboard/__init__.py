"""The live page and the HTML report. Both show a `Layout`, which `present` puts together."""
