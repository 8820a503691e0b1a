"""The one pipeline that every kind of experiment goes through, from screening to the verdict."""
