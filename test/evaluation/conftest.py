import os

import pytest
from browser import CHROMIUM, Browser


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not CHROMIUM:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    tab = Browser(tmp_path_factory.mktemp("profile"))
    yield tab
    tab.close()
