"""A program that was written for a release keeps working."""

from pathlib import Path

from fixtures.make_released_names import public_names


def test_no_released_name_argument_default_or_flag_has_gone():
    released = (Path(__file__).parent / "fixtures/released_names.txt").read_text().splitlines()
    assert len(released) > 400
    assert set(released) - set(public_names()) == set()
