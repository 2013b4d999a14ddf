"""No design switches a check off, and the advice can be followed."""

import numpy as np
import pytest

from benchmarks.validation.faults import DESIGNS, STRENGTHS, Scene, draw, listen

FOUND_BY = {
    "spread": "spread",
    "shape": "shape",
    "excess zeros": "zeros",
    "drop-out": "drop-out",
    "opposite drop-out": "drop-out",
    "absent visits": "absent visits",
    "informative size": "cluster size",
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("fault", STRENGTHS)
def test_each_fault_is_warned_of_under_each_design(fault, design):
    scene = Scene(fault, STRENGTHS[fault][1], design)
    data = draw(np.random.default_rng(0), fault, scene.strength, n=2000)
    res, _ = listen(scene.fit, scene.given(data))
    summary, said = listen(scene.ask, res, "plug-in")
    assert summary.checks.loc[FOUND_BY[fault], "result"] == "warned"
    assert len(said) == 1
    followed, again = listen(scene.follow, said[0], data, res, "plug-in")
    assert not [text for text in again if "so this summary" in text]
    estimate, se = scene.target(followed)[:2]
    assert abs(estimate - scene.truth) < 3.5 * se
