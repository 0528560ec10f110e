import html
import re
import shutil
import warnings

import numpy as np
import pytest

import pleass_dask as pleass

pytestmark = pytest.mark.filterwarnings("ignore::pleass_dask.errors.DataWarning")
ODD = "<img src=x onerror=document.title=1>$x$ {{7*7}}"
TRIAL = pleass.datasets.pbcseq().rename(columns={"bili": ODD})
TRIAL = TRIAL.assign(
    id="patient-" + TRIAL.id.astype(str),
    sex=TRIAL.sex.map({"f": "</td><script>document.title=2</script>", "m": "m"}),
    visits=TRIAL.groupby("id").day.transform("size"),
    died=TRIAL.status == 2,
)
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


def cohort(table=TRIAL, **roles):
    named = {"value": [ODD, "albumin"], "response": "futime", "status": "status"} | roles
    return pleass.from_dataframe(
        table, subject="id", time="day", covariates=["age", "sex"], **named
    )


def text_of(path):
    return html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", path.read_text("utf-8")))


@pytest.fixture(scope="module")
def cox():
    with warnings.catch_warnings(action="ignore"):
        return pleass.fit(cohort(), family="cox", event=2, landmark=1096, covariates=["age", "sex"])


def test_it_gives_evaluates_figures_and_says_where_they_are_from(cox, tmp_path):
    cox.report(path := tmp_path / "r.html", cohort().pleass.partition(3), horizon=2922)
    figures, text = cox.evaluate(cohort(), horizon=2922), text_of(path)
    assert "AUC {auc:.3f} {auc_lower:.3f} to {auc_upper:.3f}".format(**figures) in text
    assert "left out: subjects whose follow-up ended by the landmark 67" in text
    assert "taken to be it" in text
    assert re.search(r"age 100% 100% (\S+) \1 \+0.00", text)
    assert "differs from the training data" not in text
    with pytest.raises(FileExistsError):
        cox.report(path, cohort())
    other = TRIAL[TRIAL.trt == 1].assign(albumin=lambda t: t.albumin.where(t.age > 50) + 1)
    cox.report(path, cohort(other), overwrite=True)
    assert "not the one that the model was fitted to" in text_of(path)
    share = (other[other.futime > 1096].groupby("id").age.first() > 50).mean()
    found = re.search(rf"albumin yes 100% {share:.0%} (\S+) (\S+)", text_of(path))
    assert float(found[2]) - float(found[1]) == pytest.approx(1, abs=0.15)
    assert re.search("differs from the training data.*albumin.*higher values.*AUC", text_of(path))


def test_it_holds_no_id_unless_asked(cox, tmp_path):
    spoilt = cohort(
        TRIAL.assign(age=TRIAL.age.mask(TRIAL.id == "patient-2").mask(TRIAL.id == "patient-4", 1e6))
    )
    cox.report(path := tmp_path / "r.html", spoilt)
    assert "Skipped 1 subject" in text_of(path)
    assert "patient-" not in text_of(path)
    cox.report(path, spoilt, ids=True, overwrite=True)
    assert "patient-2" in text_of(path)


@pytest.mark.parametrize(
    ("family", "response", "value", "measure"),
    [
        ("gaussian", "visits", "albumin", "root mean squared error"),
        ("binomial", "died", ["albumin"], "AUC within moments"),
        ("poisson", "visits", "albumin", "deviance"),
    ],
)
def test_every_family_has_one(family, response, value, measure, tmp_path):
    subjects = cohort(value=value, response=response, status=None)
    subjects = pleass.windows(subjects, 800, at=[400, 800]) if family == "binomial" else subjects
    model = pleass.fit(subjects, family=family, smoother="face")
    model.report(path := tmp_path / "r.html", subjects, training=True)
    assert measure in text_of(path)
    assert "so they flatter the model" in text_of(path)
    predicted = re.search(r"mean \w+ predicted (\S+)", text_of(path))[1]
    assert float(predicted) == pytest.approx(
        np.mean(model.predict(subjects).prediction.values), rel=0.01
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="It needs chromium on the PATH.")
def test_a_browser_shows_it_whole_with_no_network_and_no_script(cox, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    cox.report(path := tmp_path / "r.html", cohort())
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET.split()
        )
        page, asked, errors = browser.new_page(), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(path.as_uri())
        assert (errors, [url for url in asked if url[:5] != "data:"]) == ([], [path.as_uri()])
        assert page.title() == "Predicting the time until status is '2'"
        assert page.locator("script").count() == 0
        assert page.get_by_role("rowheader", name=ODD).count() == 2
        assert page.get_by_role("rowheader", name="</td><script>").count() == 1
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert (len(widths), min(widths) > 0) == (12, True)
        for media, width in [("screen", 1200), ("screen", 360), ("print", 670)]:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
