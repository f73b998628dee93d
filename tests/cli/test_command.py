import json
import os
from html.parser import HTMLParser

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxsapg as js
from jaxsapg.cli import main
from tests.truth import PSF, likeness, photograph

Y = photograph()[0].round().clip(0, 255).astype(np.uint8)
FILES = {"restored.tif", "restored.png", "result.json", "report.html"}


@pytest.fixture(autouse=True)
def folder(tmp_path, in_scratch):
    Image.fromarray(Y).save("y.png")
    np.savetxt("psf.csv", PSF, delimiter=",")
    return tmp_path


def restore(*arguments, out="out"):
    return main(["restore", *arguments, "--out", out])


def test_the_command_writes_what_the_function_returns(folder, capsys):
    assert restore("y.png", "--psf", "psf.csv") == 0
    expected, summary = js.restore(Y, psf=PSF), json.loads((folder / "out/result.json").read_text())
    assert {path.name for path in (folder / "out").iterdir()} == FILES
    np.testing.assert_allclose(tifffile.imread("out/restored.tif"), expected.image, atol=1e-3)
    np.testing.assert_allclose(
        Image.open("out/restored.png"), expected.image.clip(0, 255), atol=0.51
    )
    assert (summary["theta"], summary["sigma"], summary["converged"]) == (
        pytest.approx(expected.theta),
        pytest.approx(expected.sigma),
        True,
    )
    said = capsys.readouterr()
    assert said.err == "" and "--prior auto" in said.out


@pytest.mark.slow
def test_photon_noise_is_named_in_the_line_the_summary_and_the_report(folder, capsys, rng):
    np.save("counts.npy", 100 + 4 * rng.poisson(np.kron(Y, np.ones((2, 2))) / 8))
    assert restore("counts.npy", "--offset", "100") == 0
    summary, printed = json.loads((folder / "out/result.json").read_text()), capsys.readouterr()
    assert (summary["noise"]["kind"], summary["settings"]["nonnegative"]) == ("photon", True)
    assert summary["noise"]["gain"] == pytest.approx(4, rel=0.15)
    assert "photon noise (gain" in printed.out and printed.err == ""
    page = (folder / "out/report.html").read_text("utf-8")
    assert "photon noise (gain" in page and "Noise variance" in page and "<circle" in page

    assert restore("counts.npy", "--noise", "gaussian", "--no-nonnegative", "--force") == 0
    assert "warning: counts.npy: The noise was taken to be white" in capsys.readouterr().err


def test_several_files_in_any_depth_give_one_result_from_one_compilation(folder, compilations):
    Image.fromarray(Y.astype(np.uint16) * 257).save("deep.png")
    tifffile.imwrite("float.tif", Y / np.float32(255))
    restore("y.png", "--psf", "psf.csv", out="first")
    compilations.clear()
    assert restore("deep.png", "float.tif", "--psf", "psf.csv", "--channel-axis", "-1") == 0
    assert not compilations
    for name, scale in (("deep", 257), ("float", 1 / 255)):
        np.testing.assert_allclose(
            tifffile.imread(f"out/{name}/restored.tif") / scale,
            tifffile.imread("first/restored.tif"),
            atol=0.05,
        )
    assert np.asarray(Image.open("out/deep/restored.png")).dtype == np.uint16


def test_earlier_results_are_kept_unless_forced(folder, capsys):
    restore("y.png", "--psf", "psf.csv")
    before = (folder / "out/result.json").read_text()
    assert restore("y.png", "--psf", "psf.csv", "--theta", "0.5") == 2
    assert "--force" in capsys.readouterr().err
    assert restore("out/restored.tif", "--force") == 2
    assert (folder / "out/result.json").read_text() == before
    assert restore("y.png", "--psf", "psf.csv", "--theta", "0.5", "--force") == 0
    assert json.loads((folder / "out/result.json").read_text())["theta"] == 0.5


def test_a_failed_write_leaves_nothing_behind(folder, monkeypatch, capsys):
    calls = iter(range(3))

    def full_disk(_):
        if next(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    assert restore("y.png", "--psf", "psf.csv", "--no-cache") == 2
    assert capsys.readouterr().err == "jaxsapg: out/report.html: No space left on device\n"
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.png", "No such file"),
        ("cut.png", "cannot read cut.png"),
        ("note.png", "is not a PNG"),
        ("dot.png", "too few pixels"),
        ("y.png --mask none.png", "every pixel is masked"),
        ("stack.npy", "--channel-axis"),
        ("holes.npy", "--nan-is-missing"),
        ("y.png --psf box:x", "names no PSF"),
        ("y.png --sigma 2,5", "--sigma takes a number"),
    ],
)
def test_a_mistake_gives_one_line_and_no_files(arguments, message, folder, capsys):
    (folder / "cut.png").write_bytes((folder / "y.png").read_bytes()[:500])
    (folder / "note.png").write_text("hello")
    Image.fromarray(Y[:1, :1]).save("dot.png")
    Image.fromarray(0 * Y).save("none.png")
    np.save("stack.npy", np.stack([Y] * 3))
    np.save("holes.npy", np.where(Y > 200, np.nan, Y))
    assert restore(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder / "out").exists()


def test_a_folder_that_cannot_be_written_is_found_first(capsys):
    assert restore("y.png", out="y.png/out") == 2
    assert "y.png is not a folder" in capsys.readouterr().err


def test_a_files_name_stays_text_in_a_self_contained_report(folder):
    name = 'é <img src=x onerror=alert(1)> & "b".png'
    (folder / "y.png").rename(name)
    restore(name, "--psf", "psf.csv")
    sources, text = [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            sources.extend(value for key, value in attributes if key in ("src", "href"))

        def handle_data(self, data):
            text.append(data)

    Reader().feed((folder / "out/report.html").read_text("utf-8"))
    assert f"Restoration of {name}" in text and "Converged." in text
    assert len(sources) == 3 and all(source.startswith("data:image/png") for source in sources)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_demo_leaves_earlier_results_alone(folder, capsys):
    (folder / "jaxsapg-demo").mkdir()
    assert main(["demo"]) == 0
    assert "% learned" in capsys.readouterr().out and not list(folder.glob("jaxsapg-demo/*"))
    summary = json.loads((folder / "jaxsapg-demo-2/result.json").read_text())
    assert summary["converged"] and summary["misfit"] is None
    assert summary["sigma"] == pytest.approx(1.53, rel=0.1)


@pytest.mark.slow
def test_a_psf_that_came_from_the_data_is_written_shown_and_can_be_given_back(folder):
    assert restore("y.png", "--psf", "psf.csv", "--refine-psf") == 0
    kernel = tifffile.imread("out/psf.tif")
    assert kernel.sum() == pytest.approx(1) and likeness(kernel, PSF) > 0.95
    assert "The blur that was found" in (folder / "out/report.html").read_text("utf-8")
    assert restore("y.png", "--psf", "out/psf.tif", "--trust-psf", out="again") == 0
    expected = js.restore(Y, psf=kernel, trust_psf=True).image
    np.testing.assert_allclose(tifffile.imread("again/restored.tif"), expected, atol=1e-3)
    assert restore("y.png", "--psf", "psf.csv", "--force") == 0
    assert {path.name for path in (folder / "out").iterdir()} == FILES


def test_blind_reaches_restore_and_refining_needs_a_psf(calls, capsys):
    assert restore("y.png", "--psf", "blind:21") == 0 and calls[0]["psf"] == "blind:21"
    assert restore("y.png", "--refine-psf", out="other") == 2
    assert "--psf blind" in capsys.readouterr().err


def test_a_users_own_psf_tif_is_no_obstacle_and_is_never_replaced(folder, calls, capsys):
    tifffile.imwrite("psf.tif", PSF)
    assert restore("y.png", "--psf", "psf.tif", out=".") == 0
    assert restore("y.png", "--psf", "psf.tif", "--force", out=".") == 0
    assert restore("y.png", "--psf", "psf.tif", "--refine-psf", "--force", out=".") == 2
    assert "would replace the input" in capsys.readouterr().err
    np.testing.assert_array_equal(tifffile.imread("psf.tif"), PSF)
