"""The `folder` driver: a console's own software saves blocks of scans, and spinstop picks them up."""
