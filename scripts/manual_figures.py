"""Follow the tutorials, and draw the figures that they and the README show."""

import base64
import json
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import fitsio
import numpy as np

import catweights
from catweights.report.figures import BLUE, GREY, RED, canvas, png
from tests.helpers import PUBLIC, ROOT
from tests.manual.pages import follow

FIGURES = ROOT / "docs/figures"
_ANALYSES = {
    "tomographic": "tomographic",
    "weighted": "compressed, by fit",
    "wide": "wide bin, our columns",
    "standard": "wide bin, FKP",
    "unweighted": "wide bin, no weights",
}


def overview(run: Path) -> bytes:
    """Draw a run's slices, its columns, and the errors and shifts with each kind of weights."""
    table = catweights.read_weights(run / "weights.fits")
    results = json.loads((run / "results.json").read_text())
    errors, shifts = results["errors"]["sigma8"], results["errors_for"]["bias_evolution"]
    shifts["wide"] = shifts.pop("weighted")
    figure, (row,) = canvas(columns=4, height=2.5, width_ratios=[3, 3, 2, 2])
    counts, weights, gains, drifts = row
    z = np.linspace(table.z_edges[0], table.z_edges[-1], 400, endpoint=False)
    counts.hist(fitsio.read(run / "lenses.fits")["Z"], 16, range=(z[0], z[-1]), color=GREY)
    for edge in table.z_edges[1:-1]:
        counts.axvline(edge, color="white", lw=1.5)
    counts.set(title="Simulated lenses", xlabel="redshift", ylabel="galaxies")
    styles = {"clustering": (BLUE, "-"), "near sources": (RED, ":"), "far sources": (RED, "-")}
    for values, (label, style) in zip(table.evaluate(z).values(), styles.items(), strict=True):
        weights.plot(z, values, label=label, color=style[0], linestyle=style[1])
    weights.set(title="Their new columns", xlabel="redshift", ylabel="weight")
    weights.set_ylim(0, 1.7 * weights.get_ylim()[1])
    weights.legend(frameon=False, loc="upper left")
    colours = [BLUE if key in ("weighted", "wide") else GREY for key in _ANALYSES]
    bars = gains.barh([*_ANALYSES.values()], [errors[key] for key in _ANALYSES], color=colours)
    gains.bar_label(bars, fmt="%.3f", padding=-34, color="white")
    gains.set(title="Forecast\nerror on σ8")
    sizes = [abs(shifts.get(key, 0)) for key in _ANALYSES]
    labels = [
        f"{size:.2f}σ" if key in shifts else "" for key, size in zip(_ANALYSES, sizes, strict=True)
    ]
    drifts.bar_label(drifts.barh(range(len(sizes)), sizes, color=colours), labels, padding=3)
    drifts.set(title="Shift if the bias\ndrifts by 30%", yticks=[], xlim=(0, 1.6 * max(sizes)))
    for axes in (gains, drifts):
        axes.set_xticks([])
        axes.spines["bottom"].set_visible(False)
        axes.invert_yaxis()
    return png(figure)


def pictures_of(report: Path) -> list[bytes]:
    """Return the figures of a report, in its order."""
    return [base64.b64decode(each) for each in re.findall(r'base64,([^"]+)', report.read_text())]


def main(folder: Path) -> None:
    """Write every figure for which the browser or the public files are at hand."""
    run = folder / "run"
    follow("tutorial.md", folder, stop="## 7.")
    check, footprint, *_ = pictures_of(run / "report.html")
    (FIGURES / "overview.png").write_bytes(overview(run))
    (FIGURES / "tutorial_check.png").write_bytes(check)
    (FIGURES / "tutorial_footprint.png").write_bytes(footprint)
    (FIGURES / "tutorial_fit.png").write_bytes(pictures_of(run / "fit.html")[1])
    if browser := shutil.which("chromium"):
        picture = f"--screenshot={FIGURES / 'tutorial_report.png'}"
        options = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1000,860"
        subprocess.run([browser, *options, picture, run / "report.html"], capture_output=True)
    if (PUBLIC / "data").is_dir():
        for path in (PUBLIC / "data").rglob("cosmos_*"):
            (folder / path.name).symlink_to(path)
        follow("cosmos.md", folder)
        (FIGURES / "cosmos_check.png").write_bytes(pictures_of(folder / "cosmos/report.html")[0])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
