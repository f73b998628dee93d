import dataclasses
from pathlib import Path

import jaxsapg as js

STORED = Path(__file__).parents[1] / "stored" / "2" / "restoration.npz"
MARKUP = '<script>alert("x")</script>{{ 1 + 1 }}'


def test_every_text_in_a_result_stays_text():
    result = js.io.load(STORED).result
    marked = dataclasses.replace(
        result,
        misfit=MARKUP,
        warnings=(MARKUP, MARKUP + "!"),
        findings=(),
        parameters={MARKUP: 1.0},
        settings=result.settings | {"psf": MARKUP},
    )
    page = js.report.render(marked, MARKUP)
    assert page.count("<script") == 2 and 'alert("' not in page
    assert page.count("&lt;/script&gt;{{ 1 + 1 }}") >= 6
    assert page.count("<circle") == len(result.noise.readings.variance) + len(
        result.noise.readings.correlation
    )
