"""Results as a notebook shows them: the verdict, the errors and the main plots."""

import html
from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from covflow.reduce.labels import bin_labels
from covflow.report import plots
from covflow.report.page import draw, plotted_statistics
from covflow.report.style import positive

_MOST_OPEN_ROWS, _MOST_PLOTS = 15, 3


def dataset_html(dataset: xr.Dataset) -> str:
    """A selection of bins keeps the attrs, but the verdict is not about it."""
    sizes = {dataset.sizes.get(dim) for dim in ("bin", "bin2", "mode")}
    is_whole = {"cov", "mean"} <= dataset.keys() and len(sizes) == 1
    if is_whole and {"verdict", "summary"} <= dataset.attrs.keys():
        return results_html(dataset, dataset.attrs["summary"])
    return dataset._repr_html_()


def results_html(results: xr.Dataset, summary: Iterable[str]) -> str:
    verdict = results.attrs["verdict"]
    headline, _, reason = html.escape(verdict).partition(":")
    colour = "#0072B2" if results.attrs["usable"] else "#D55E00"
    lines = [line for line in summary if line != verdict]
    lines += [f"Warning: {each}" for each in results.attrs.get("warnings", ())]
    drawings = [partial(plots.plot_xi, results, statistic=n) for n in plotted_statistics(results)]
    drawings = [*drawings[:_MOST_PLOTS], partial(plots.plot_correlation_matrix, results)]
    columns = {"mean": results["mean"].values, "error": positive(np.diag(results["cov"])) ** 0.5}
    columns |= {"observed": results["observed"].values} if "observed" in results else {}
    table = xr.Dataset({k: ("bin", v) for k, v in columns.items()}, {"bin": bin_labels(results)})
    is_short = results.sizes["bin"] <= _MOST_OPEN_ROWS
    return "\n".join(
        [
            f'<p style="border-left: 5px solid {colour}; padding-left: 1em">'
            f"<b>{headline}</b>:{reason}</p>",
            *(f'<div style="white-space: pre-wrap">{html.escape(line)}</div>' for line in lines),
            *(f'<img width="420" alt="plot" src="{draw(each)}">' for each in drawings),
            f"<details{' open' * is_short}><summary>The error of each bin</summary>",
            table.to_dataframe().to_html(float_format="{:.4g}".format, index_names=False),
            "</details><details><summary>All variables</summary>",
            f"<pre>{html.escape(repr(results.data_vars))}</pre></details>",
        ]
    )
