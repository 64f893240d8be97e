"""MkDocs hooks. They add the pages from outside docs/, so that no link leaves the site."""

import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import eejax as ee

ROOT = Path(__file__).parents[2]
RETURNED = (
    "results.result.Result",
    "models.rates.fits.BaselineFit",
    "models.trials.counts.CountsFit",
    "models.trials.subgroups.Subgroups",
    "models.trials.win_ratio.WinRatio",
    "results.tipping.TippingPoint",
    "results.tipping.PooledTippingPoint",
    "models.causal.effect.CausalEffect",
    "models.causal.pseudo.PseudoFit",
    "models.nonparametric.means.WhileAlive",
    "models.weights.treatment.TreatmentWeights",
    "engine.gmm.GMMFit",
    "engine.diagnosis.EquationCheck",
    "results.pooling.Pooled",
    "results.model_check.ModelCheck",
    "results.hypothesis_tests.TestResult",
    "results.report.Summary",
)


def api_reference():
    lines = [
        "# API reference",
        "In the examples, `cgd_events` and `bladder_events` are the bundled trials as `EventData`, "
        "`cgd_fit` is the rate model of `treat + age`, and `visit_events` and `sample` are "
        "simulated.",
    ]
    for module in (ee, ee.equations, ee.solvers, ee.simulate, ee.datasets):
        names = [x for x in module.__all__ if not inspect.ismodule(getattr(module, x))]
        lines += [f"## {module.__name__}", *(f"::: {module.__name__}.{x}" for x in names)]
    lines += ["## What the models return", *(f"::: eejax.{name}" for name in RETURNED)]
    return "\n\n".join(lines)


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text().replace("](docs/", "]("),
        "api.md": api_reference(),
        "credits.md": (ROOT / "eejax" / "datasets" / "CREDITS.md").read_text(),
        "highlight.css": HtmlFormatter().get_style_defs(".highlight"),
    }
    for path in (ROOT / "examples").glob("*.py"):
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{path.read_text()}```"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = markdown.replace("](CHANGELOG.md)", "](changelog.md)")
    return markdown.replace("](eejax/datasets/CREDITS.md)", "](credits.md)")
