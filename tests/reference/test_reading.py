from pathlib import Path

import reference


def test_the_paper_s_files_stay_short_and_leave_our_additions_out():
    files = [
        path for path in Path(reference.__file__).parent.glob("*.py") if path.stem != "__init__"
    ]
    text = "".join(path.read_text("utf-8") for path in files)
    assert len(text.splitlines()) <= 700
    assert not [word for word in ("extension", "lesion", "memory", "noise") if word in text.lower()]
