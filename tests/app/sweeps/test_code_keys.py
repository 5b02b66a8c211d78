"""A sweep's cell is finished only for the very code that ran it."""

import importlib
import sys

import pytest

from driftline.sweeps.keys import code_digest

FILES = {
    "keyed_own.py": "import numpy\nfrom keyed_helper import STEP\nclass Mine:\n  def f(_):\n    import keyed_kit.late",
    "keyed_helper.py": "import keyed_own\nSTEP = 1",
    "keyed_kit/__init__.py": "",
    "keyed_kit/late.py": "from . import deep",
    "keyed_kit/deep.py": "",
    "keyed_unused.py": "",
}


@pytest.mark.parametrize("edited", FILES)
def test_the_key_follows_every_file_of_the_users_that_is_imported(edited, tmp_path, monkeypatch):
    (tmp_path / "keyed_kit").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("keyed_own", "keyed_helper"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    before = code_digest("keyed_own:Mine")
    (tmp_path / edited).write_text(FILES[edited] + "\n# changed")
    assert (code_digest("keyed_own:Mine") == before) == (edited == "keyed_unused.py")
