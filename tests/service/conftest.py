import pytest


@pytest.fixture(scope="session")
def _shared_rig(tmp_path_factory):
    from support.rigged import Rig

    with Rig(tmp_path_factory.mktemp("rig"), log_format="json") as running:
        yield running


@pytest.fixture
def rig(_shared_rig):
    """One daemon for all tests that do it no lasting harm. Each finds its instruments free."""
    yield _shared_rig
    _shared_rig.stop_all()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whichever test first asks for the shared daemon starts it."""
    for item in items:
        if "rig" in item.fixturenames:
            item.add_marker(pytest.mark.process)
