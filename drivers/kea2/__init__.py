"""A Magritek Kea2, reached through spinstop's own macro and bridge (docs/how-to/kea2.md)."""
