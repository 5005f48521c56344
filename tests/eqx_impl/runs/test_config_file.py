from pathlib import Path

import pytest

from eqx_impl import InputError
from eqx_impl.runs.config_file import resolve_request
from eqx_impl.training import Settings


def test_flags_win_over_the_file_and_paths_are_relative_to_it(tmp_path):
    (tmp_path / "data.csv").touch()
    text = 'dataset = "data.csv"\r\nk-p = 1\r\nhidden = [3, 4]\r\nepochs = 9\r\nout = "run"\r\n'
    (tmp_path / "run.toml").write_bytes(text.encode("utf-8-sig"))
    settings, out, resume = resolve_request({"epochs": 50}, tmp_path / "run.toml")
    assert settings == Settings(dataset=tmp_path / "data.csv", k_p=1, hidden="3,4", epochs=50)
    assert (out, resume) == (Path(tmp_path / "run"), False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rat = 0.1", "Did you mean 'learning_rate'"),
        ("[train]\nepochs = 1", "outside any"),
        ("epochs = true", "epochs: true or false"),
        ("epochs = 0", "epochs: input should be greater than 0"),
        ("k_p = nan", "finite"),
        ('rule = "hebb"', "'linear', 'calibrating', 'backprop', nor FILE.py:NAME"),
        ("hidden = []", "hidden"),
        ("epochs = ", "not valid TOML"),
        ("", "is empty"),
        ("format = 2", "Upgrade"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name(tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(InputError, match=f"run.toml.*{message}"):
        resolve_request({}, tmp_path / "run.toml")
