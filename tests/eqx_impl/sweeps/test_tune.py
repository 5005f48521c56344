import json

import numpy as np
import pytest

from eqx_impl.runs.config_file import resolve_request
from eqx_impl.sweeps.tune import _suggest
from tests.support import blobs_file, flags, metrics_of, run_cli


@pytest.mark.slow
def test_a_search_resumes_and_ends_in_a_config_file(tmp_path):
    out = tmp_path / "tune"
    command = ["tune", *flags(dataset=blobs_file(tmp_path), hidden=8, epochs=2, out=out)]
    run_cli(*command, "--trials=1")
    first = (out / "trial-000" / "checkpoint.npz").stat().st_mtime_ns
    report = run_cli(*command, "--trials=2").stdout
    assert (out / "trial-000" / "checkpoint.npz").stat().st_mtime_ns == first
    assert "depends on that sum alone" in report

    record = json.loads((out / "tune.json").read_text())
    losses = [metrics_of(out / f"trial-00{n}")[-1]["validation_loss"] for n in range(2)]
    settings = resolve_request({}, out / "best.toml").settings
    assert settings.k_p + settings.k_i == pytest.approx(
        record["trials"][losses.index(min(losses))]["gain"]
    )
    assert (settings.hidden, settings.k_i) == ((8,), pytest.approx(2 * settings.k_p))
    by_k_p = sorted(record["splits"], key=lambda split: split["k_p"])
    assert by_k_p[0]["settling_time"] > by_k_p[-1]["settling_time"]
    assert "other hidden" in run_cli(*command, "--hidden=9", status=2).stderr


@pytest.mark.parametrize("loss", [lambda gain: gain, lambda gain: 1.0 if gain < 0.2 else None])
def test_the_sampler_turns_away_from_bad_and_failed_trials(loss):
    def median_suggestion(loss):
        done = [
            {"gain": gain, "validation_loss": loss(gain)} for gain in np.geomspace(0.05, 20, 12)
        ]
        return np.median([_suggest(done, (0.05, 20), seed) for seed in range(9)])

    assert median_suggestion(loss) < 1 < median_suggestion(lambda gain: -gain)
